//! What operators read of a pool.

use super::*;
use crate::breaker::Mode;

#[test]
fn responses_are_counted_by_class_across_workers() {
    let rig = Fixture::healthy(&[], "a");
    rig.lease("a").succeeded(secs(1), rig.now);
    assert_eq!(rig.status("a").responses, None);
    for (turn, status) in [101, 200, 204, 404, 503, 999].into_iter().enumerate() {
        let mut lease = rig.workers[turn % 2].pick(rig.ask(1)).unwrap();
        lease.answered(status, secs(1), rig.now);
    }
    let responses = rig.status("a").responses.unwrap();
    assert_eq!(responses.by_class, [1, 2, 0, 1, 2]);
    assert_eq!((responses.count(), responses.micros), (6, 6_000_000));
}

#[test]
fn no_server_is_usable_exactly_when_the_pool_refuses() {
    let keys = [BREAKER, "max_connections = 2", "fail_open = false"];
    let mut rig = Fixture::healthy(&keys, "a b c d standby/1");
    let expect = |rig: &Fixture, usable: usize| {
        assert_eq!(rig.pool.status(rig.now).usable, usable);
        assert_eq!(rig.pick().is_ok(), usable > 0);
    };
    expect(&rig, 5);
    rig.drain("a");
    rig.probe("b", false);
    rig.lease("c").failed(rig.now);
    expect(&rig, 2);
    let filling = [rig.lease("d"), rig.lease("d")];
    expect(&rig, 0);
    drop(filling);
    rig.set_circuit("d", Mode::ForcedOpen);
    expect(&rig, 1);
    rig.edit("standby", |edit| edit.weight = Some(0));
    expect(&rig, 0);
    rig.wait(10);
    expect(&rig, 1);
    let _only_trial = rig.lease("c");
    expect(&rig, 0);
}
