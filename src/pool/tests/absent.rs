//! Servers that have left the DNS response.

use super::*;
use crate::{breaker::Mode, health::State};

#[test]
fn one_finishes_detecting_while_absent_and_is_usable_on_its_return() {
    let mut rig = Fixture::detecting(&[], "a");
    rig.list("b -a");
    rig.prove("a b");
    assert_eq!(
        (rig.status("a").health, &*rig.reached()),
        (State::Healthy, "b")
    );
    assert_eq!(rig.pool.status(rig.now).servers.len(), 1);
    rig.list("a -b");
    assert_eq!(rig.reached(), "a");
}

#[test]
fn its_connections_get_one_drain_timeout_which_a_return_cancels() {
    let mut rig = Fixture::healthy(&[], "a b");
    let a = rig.server("a");
    rig.list("b -a");
    assert_eq!(
        (a.cut_at(), a.keeps_sessions()),
        (Some(rig.now + DRAIN), true)
    );
    rig.list("a b");
    assert_eq!(a.cut_at(), None);
    let cut_at = rig.now + DRAIN;
    for servers in ["b -a", "b -a", "b"] {
        rig.list(servers);
        rig.wait(1);
        assert_eq!(a.cut_at(), Some(cut_at));
    }
    assert!(a.is_removed() && !a.keeps_sessions());
}

#[test]
fn it_keeps_operators_changes_unless_it_failed_a_probe() {
    for (passed, reached) in [(true, "b"), (false, "a b")] {
        let rig = Fixture::healthy(&[BREAKER], "a b");
        rig.edit("a", |edit| edit.weight = Some(0));
        rig.set_circuit("a", Mode::ForcedOpen);
        rig.list("b -a");
        rig.drain("a");
        rig.probe("a", passed);
        rig.probe("a", true);
        let rig = rig.upgraded(rig.pool.settings(), &specs("b -a"));
        rig.list("a b");
        assert_eq!(
            (&*rig.reached(), rig.status("a").drained),
            (reached, passed)
        );
    }
}

#[test]
fn it_serves_until_a_successor_is_healthy() {
    for (passed, reached) in [(true, "new"), (false, "old")] {
        let mut rig = Fixture::healthy(&[], "old");
        rig.list("new -old");
        rig.probe("new", passed);
        assert_eq!(rig.reached(), "old");
        rig.wait(1);
        assert_eq!(
            (&*rig.reached(), rig.status("old").health),
            (reached, State::Healthy)
        );
    }
}

#[test]
fn it_serves_a_name_whose_addresses_never_repeat() {
    let mut rig = Fixture::detecting(&[], "a");
    rig.list("b -a");
    rig.prove("a");
    rig.list("c -a -b");
    assert_eq!((&*rig.reached(), rig.server("a").cut_at()), ("a", None));
    assert!(!rig.pool.is_detecting());
    rig.probe("b", true);
    rig.probe("a", false);
    assert_eq!(rig.reached(), "b");
}

#[test]
fn it_is_not_recalled_for_a_drain_nor_after_it_has_failed_a_probe() {
    let rig = Fixture::healthy(&[], "a b");
    rig.list("b -a");
    rig.drain("b");
    assert_eq!(rig.reached(), "");
    rig.probe("a", false);
    rig.probe("a", true);
    rig.edit("b", |edit| edit.drained = Some(false));
    rig.probe("b", false);
    assert_eq!(rig.reached(), "b");
}

#[test]
fn it_serves_on_if_the_response_has_only_unusable_servers_but_not_if_it_has_none() {
    let rig = Fixture::healthy(&[], "good dead drained");
    rig.probe("dead", false);
    rig.drain("drained");
    rig.list("dead drained -good");
    assert_eq!(rig.reached(), "good");
    rig.probe("dead", true);
    assert_eq!(rig.reached(), "dead");
    rig.update(
        &specs("-dead -drained -good"),
        Terms {
            resolved: false,
            ..terms()
        },
    );
    assert_eq!(rig.reached(), "");
}

#[test]
fn a_return_begins_no_slow_start() {
    let rig = Fixture::healthy(&["slow_start = '1h'"], "a b");
    rig.list("b -a");
    rig.list("a b");
    assert_eq!(rig.server("a").ramp_start.get(), None);
}
