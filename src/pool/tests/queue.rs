//! What releases those who wait in a pool's queue.

use std::task::{Poll, Waker};

use super::*;

const QUEUE: [&str; 2] = ["max_connections = 1", "queue = {}"];

fn join<'a>(rig: &'a Fixture, worker: usize, ask: Ask<'a>) -> Waiter<'a, Bare> {
    let local = &rig.workers[worker];
    assert_eq!(local.pick(ask).err(), Some(Refusal::Full));
    Waiter::join(local, ask, ask.now, Duration::ZERO).unwrap()
}

fn poll(waiter: &mut Waiter<Bare>) -> Poll<Result<Lease<Bare>, Refusal>> {
    waiter.poll(Waker::noop(), Duration::ZERO)
}

#[track_caller]
fn served(waiter: &mut Waiter<Bare>) -> Lease<Bare> {
    match poll(waiter) {
        Poll::Ready(decision) => decision.unwrap(),
        Poll::Pending => panic!("it still waits"),
    }
}

#[test]
fn a_place_goes_to_the_earliest_of_any_worker_and_past_one_that_leaves() {
    let rig = Fixture::healthy(&QUEUE, "a b/1");
    let lease = rig.pick().unwrap();
    let [first, mut second, mut third] = [1, 0, 1].map(|worker| join(&rig, worker, rig.ask(1)));
    drop(lease);
    assert_eq!(rig.pick().err(), Some(Refusal::Full));
    assert!(poll(&mut second).is_pending());
    drop(first);
    let lease = served(&mut second);
    assert!(poll(&mut third).is_pending());
    drop(lease);
    assert_eq!(name(&served(&mut third)), "a");
    assert_eq!(rig.status("a").active, 0);
    assert!(rig.pick().is_ok());
}

#[test]
fn a_new_server_and_a_raised_limit_release_them_and_losing_every_server_refuses_them() {
    let rig = Fixture::healthy(&QUEUE, "a b");
    rig.drain("b");
    let _held = rig.pick().unwrap();
    let mut waiters = [0; 4].map(|worker| join(&rig, worker, rig.ask(1)));
    rig.edit("b", |edit| edit.drained = Some(false));
    let on_b = served(&mut waiters[0]);
    assert_eq!(name(&on_b), "b");
    rig.reload(&["max_connections = 2"], "a b");
    let _more = [1, 2].map(|place| served(&mut waiters[place]));
    rig.drain("a");
    assert!(poll(&mut waiters[3]).is_pending());
    rig.drain("b");
    assert!(matches!(
        poll(&mut waiters[3]),
        Poll::Ready(Err(Refusal::NoServer))
    ));
}

#[test]
fn a_circuit_that_takes_trials_again_releases_them() {
    let breaker = "breaker = { consecutive_failures = 1, max_open_percent = 100 }";
    let rig = Fixture::healthy(&[QUEUE[0], QUEUE[1], breaker], "a b");
    let _held = rig.lease("a");
    rig.lease("b").failed(rig.now);
    keep(&rig);
    let mut waiter = join(&rig, 0, rig.ask(1));
    assert!(poll(&mut waiter).is_pending());
    let reopens = rig.pool.table().valid_until;
    assert!(reopens < rig.now + secs(3600));
    rig.pool.publish(&mut lock(&rig.pool.inner), reopens);
    assert_eq!(name(&served(&mut waiter)), "b");
}

#[test]
fn one_that_waited_sticks_to_the_server_that_it_got() {
    let rig = Fixture::healthy(&[QUEUE[0], QUEUE[1], "sticky.by = 'source_ip'"], "a b");
    let (a, b) = (rig.lease("a"), rig.lease("b"));
    let mut waiter = join(&rig, 0, rig.ask(9));
    drop(b);
    assert!(matches!(
        waiter.poll(Waker::noop(), rig.now),
        Poll::Ready(Ok(_))
    ));
    drop(a);
    assert!((0..4).all(|_| name(&rig.workers[1].pick(rig.ask(9)).unwrap()) == "b"));
}

#[test]
fn they_follow_a_renamed_pool_and_outlast_a_removed_one_only_while_it_drains() {
    let rig = Fixture::healthy(&QUEUE, "a");
    let _held = rig.pick().unwrap();
    let [mut first, mut second] = [0, 1].map(|worker| join(&rig, worker, rig.ask(1)));
    let renamed = rig.pool.rename("q", rig.now);
    rig.pool.close(Duration::ZERO, rig.now);
    let raised = settings(&["max_connections = 2", QUEUE[1]]);
    renamed.update(
        raised,
        &specs("a"),
        terms(),
        &KnownHealth::default(),
        rig.now,
    );
    let _lease = served(&mut first);
    renamed.close(DRAIN, rig.now);
    renamed.queue.serve(|| rig.now);
    assert!(poll(&mut second).is_pending());
    renamed.queue.serve(|| rig.now + DRAIN);
    assert!(matches!(
        poll(&mut second),
        Poll::Ready(Err(Refusal::NoServer))
    ));
}
