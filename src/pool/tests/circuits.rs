//! `max_open_percent` in a pool whose servers come and go.

use super::*;
use crate::breaker::Mode;

const HALF: &str = "breaker = { consecutive_failures = 1, max_open_percent = 50 }";

/// A request that every server fails, sent many times.
fn fail_everywhere(rig: &Fixture) {
    (0..20).for_each(|_| rig.pick().unwrap().failed(rig.now));
}

fn in_service(rig: &Fixture) -> usize {
    rig.reached().split_whitespace().count()
}

#[test]
fn servers_that_get_no_traffic_do_not_enlarge_the_share() {
    let ways: [fn(&Fixture, &str); 3] = [
        |rig, name| rig.probe(name, false),
        |rig, name| rig.drain(name),
        |rig, name| rig.edit(name, |edit| edit.weight = Some(0)),
    ];
    for take_out in ways {
        let rig = Fixture::healthy(&[HALF], "a b c d");
        rig.list("a b c d detecting also-detecting");
        ["c", "d"].iter().for_each(|name| take_out(&rig, name));
        fail_everywhere(&rig);
        assert_eq!(in_service(&rig), 1);
    }
}

#[test]
fn their_open_circuits_take_no_place_in_it_until_they_are_back() {
    let rig = Fixture::healthy(&[HALF], "a b c d");
    rig.lease("c").failed(rig.now);
    rig.set_circuit("d", Mode::ForcedOpen);
    rig.drain("c");
    rig.probe("d", false);
    rig.lease("a").failed(rig.now);
    assert_eq!(rig.reached(), "b");
    rig.set_circuit("a", Mode::Reset);
    rig.edit("c", |edit| edit.drained = Some(false));
    fail_everywhere(&rig);
    assert_eq!(rig.reached(), "a b");
}

#[test]
fn while_failing_open_the_unhealthy_count() {
    let rig = Fixture::healthy(&[HALF], "a b c d");
    rig.probe("a b c d", false);
    fail_everywhere(&rig);
    assert_eq!(in_service(&rig), 2);
}

#[test]
fn open_circuits_close_only_when_they_alone_would_refuse_everyone() {
    for (breaker, left) in [(HALF, "c"), (BREAKER, "")] {
        let rig = Fixture::healthy(&[breaker], "a b c d");
        rig.lease("c").failed(rig.now);
        rig.lease("d").failed(rig.now);
        rig.drain("a");
        assert_eq!(rig.reached(), "b");
        rig.probe("b", false);
        assert_eq!(rig.reached(), left);
    }
}

#[test]
fn a_forced_circuit_is_never_closed() {
    let rig = Fixture::healthy(&[HALF], "a");
    rig.set_circuit("a", Mode::ForcedOpen);
    assert_eq!(rig.reached(), "");
}
