//! When a server ramps up.

use super::*;
use crate::breaker::Mode;

const KEYS: [&str; 3] = [
    "slow_start = '100s'",
    "check = { initial = 'healthy', healthy_threshold = 1, unhealthy_threshold = 1 }",
    BREAKER,
];

/// How many of 100 requests go to `b`.
fn share(rig: &Fixture) -> usize {
    let picks = (0..100).map(|_| name(&rig.pick().unwrap()));
    picks.filter(|name| name == "b").count()
}

#[test]
fn a_server_ramps_up_however_it_joins_others() {
    type Change = fn(&mut Fixture);
    let ways: [(Change, Change); 6] = [
        (|rig| rig.probe("b", false), |rig| rig.probe("b", true)),
        (
            |rig| rig.drain("b"),
            |rig| rig.edit("b", |it| it.drained = Some(false)),
        ),
        (
            |rig| rig.edit("b", |it| it.weight = Some(0)),
            |rig| rig.edit("b", |it| it.weight = Some(10)),
        ),
        (|rig| rig.list("a"), |rig| rig.list("a b")),
        (
            |rig| rig.set_circuit("b", Mode::ForcedOpen),
            |rig| rig.set_circuit("b", Mode::Reset),
        ),
        (
            |rig| rig.lease("b").failed(rig.now),
            |rig| rig.lease("b").succeeded(secs(0), rig.now),
        ),
    ];
    for (way, (leave, join)) in ways.into_iter().enumerate() {
        let mut rig = Fixture::detecting(&KEYS, "a b");
        leave(&mut rig);
        keep(&rig);
        rig.wait(10);
        join(&mut rig);
        keep(&rig);
        assert!(share(&rig) < 20, "way {way}");
        rig.wait(100);
        assert!((49..=51).contains(&share(&rig)), "way {way}");
    }
}

#[test]
fn servers_that_start_together_do_not_ramp_up_so_a_later_one_gets_less() {
    let rig = Fixture::healthy(&["slow_start = '100s'"], "a b");
    rig.drain("b");
    rig.edit("b", |edit| edit.drained = Some(false));
    assert!(share(&rig) < 20);
}

#[test]
fn a_reload_or_an_upgrade_neither_begins_nor_ends_a_ramp() {
    let rig = Fixture::detecting(&KEYS, "a");
    rig.list("a b");
    rig.list("a b");
    let rig = rig.upgraded(rig.pool.settings(), &specs("a b"));
    assert!(share(&rig) < 20);
}
