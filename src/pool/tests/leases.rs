//! A lease gives back all that it took, however it ends.

use std::task::{Context, Wake, Waker};

use super::*;

#[test]
fn counts_follow_the_leases_and_return_to_nothing() {
    for seed in 0..30 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut rig = Fixture::healthy(&["max_connections = 2", BREAKER], "a b c");
        let mut held = Vec::new();
        for _ in 0..200 {
            match random.u8(..8) {
                0..4 => held.extend(rig.workers[random.usize(..2)].pick(rig.ask(1))),
                4 => rig.wait(4),
                _ if held.is_empty() => {}
                _ => {
                    let mut lease = held.swap_remove(random.usize(..held.len()));
                    match random.u8(..4) {
                        0 => lease.failed(rig.now),
                        1 => lease.succeeded(secs(0), rig.now),
                        2 => lease.answered(200, secs(0), rig.now),
                        _ => lease.answered(503, secs(0), rig.now),
                    }
                }
            }
            for ServerStatus { server, active, .. } in rig.pool.status(rig.now).servers {
                let its = held.iter().filter(|lease| lease.server().id == server.id);
                let load = server.traffic().load.active.load(Relaxed);
                assert_eq!([active, load.into()], [its.count() as u64; 2]);
                assert!(active <= 2);
            }
        }
        held.clear();
        assert!(!rig.workers.iter().any(|worker| worker.sweep(rig.now)));
    }
}

#[test]
fn an_abandoned_trial_frees_its_place_and_a_refused_one_takes_none() {
    let mut rig = Fixture::healthy(&["max_connections = 2", BREAKER], "a");
    rig.lease("a").failed(rig.now);
    rig.wait(10);
    let trial = rig.pick().unwrap();
    assert!((0..3).all(|_| rig.pick().err() == Some(Refusal::NoServer)));
    drop(trial);
    rig.pick().unwrap().answered(200, secs(0), rig.now);
    assert!([rig.pick(), rig.pick()].iter().all(Result::is_ok));
}

#[test]
fn a_connection_counts_against_a_limit_that_comes_later() {
    let rig = Fixture::healthy(&[], "a");
    let open = rig.workers[0].pick(Ask {
        lasting: true,
        ..rig.ask(1)
    });
    rig.reload(&["max_connections = 1"], "a");
    assert_eq!(rig.pick().err(), Some(Refusal::Full));
    drop(open);
    assert_eq!(rig.reached(), "a");
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn a_removed_servers_leases_end_at_the_drain_timeout_and_nothing_is_left_of_it() {
    let rig = Fixture::healthy(&[], "a b");
    let (mut lease, server) = (rig.lease("a"), Arc::downgrade(&rig.server("a")));
    let woken = Arc::new(Woken::default());
    let waker = Waker::from(woken.clone());
    assert!(lease.poll_cut(&Context::from_waker(&waker)).is_pending());
    rig.list("b");
    for (after, cut) in [(DRAIN - secs(1), false), (DRAIN, true)] {
        rig.workers[0].sweep(rig.now + after);
        assert_eq!([lease.is_cut(), woken.0.load(Relaxed)], [cut; 2]);
    }
    drop(lease);
    assert!(!rig.workers.iter().any(|worker| worker.sweep(rig.now)));
    assert!(server.upgrade().is_none());
}

#[test]
fn on_unhealthy_close_ends_the_earlier_leases_only() {
    for (key, cut) in [("on_unhealthy = 'close'", true), ("", false)] {
        let mut rig = Fixture::healthy(&[key], "a");
        let earlier = rig.lease("a");
        rig.wait(1);
        rig.probe("a", false);
        let failing_open = rig.lease("a");
        rig.workers[0].sweep(rig.now);
        assert_eq!([earlier.is_cut(), failing_open.is_cut()], [cut, false]);
    }
}
