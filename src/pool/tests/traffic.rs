//! Who gets traffic, rule by rule.

use super::*;
use crate::breaker::Mode;

#[test]
fn detecting_drained_and_weightless_servers_get_nothing_even_as_a_last_resort() {
    let rig = Fixture::healthy(&[], "drained weightless");
    rig.list("drained weightless new");
    let open = rig.lease("drained");
    rig.drain("drained");
    rig.edit("weightless", |edit| edit.weight = Some(0));
    for passed in [true, false] {
        rig.probe("drained weightless new", passed);
        assert_eq!(rig.pick().err(), Some(Refusal::NoServer));
        assert!(!rig.pool.table().fail_open);
    }
    rig.workers[0].sweep(rig.now + DRAIN);
    assert!(!open.is_cut());
}

#[test]
fn servers_added_together_enter_together() {
    let mut rig = Fixture::detecting(&[], "a b c");
    rig.probe("b", true);
    rig.probe("c", false);
    assert_eq!(rig.pool.settle(rig.now), Some(rig.now + secs(1)));
    assert!(rig.pool.is_detecting());
    assert_eq!(rig.reached(), "");
    rig.now += secs(1);
    rig.probe("a", true);
    assert!(!rig.pool.is_detecting());
    assert_eq!(rig.reached(), "a b");
}

#[test]
fn a_pool_that_awaits_a_name_is_unproven_until_the_answer_is_in_it() {
    let rig = Fixture::detecting(&["check.type = 'none'"], "");
    assert!(!rig.pool.is_detecting());
    let awaiting = Terms {
        awaited: true,
        ..terms()
    };
    rig.update(&[], awaiting);
    assert!(rig.pool.is_detecting());
    rig.update(&specs("a"), awaiting);
    assert!(!rig.pool.is_detecting());
    assert_eq!(rig.reached(), "a");
}

#[test]
fn failing_open_ignores_priorities_and_ends_with_the_first_proven_server() {
    let mut rig = Fixture::healthy(&["strategy = 'failover'"], "a b c/1");
    for (failing, reached) in [("", "a"), ("a", "b"), ("b", "c"), ("c", "a b c")] {
        rig.probe(failing, false);
        assert_eq!(rig.reached(), reached);
    }
    rig.list("a b c/1 new/2");
    assert_eq!(rig.reached(), "a b c");
    assert!(rig.pool.status(rig.now).fail_open);
    rig.prove("new");
    assert_eq!(rig.reached(), "new");
}

#[test]
fn a_healthy_server_that_is_drained_does_not_hold_off_fail_open() {
    for (key, reached) in [("fail_open = true", "b"), ("fail_open = false", "")] {
        let rig = Fixture::healthy(&[key], "a b");
        rig.probe("b", false);
        rig.drain("a");
        assert_eq!(rig.reached(), reached);
    }
}

#[test]
fn open_circuits_lead_to_the_standby_but_never_to_the_unhealthy() {
    let mut rig = Fixture::healthy(&[BREAKER], "a standby/1 sick");
    rig.probe("sick", false);
    rig.lease("a").failed(rig.now);
    assert_eq!(rig.reached(), "standby");
    rig.set_circuit("standby", Mode::ForcedOpen);
    assert_eq!(rig.pick().err(), Some(Refusal::NoServer));
    rig.wait(10);
    assert_eq!(rig.reached(), "a");
}

#[test]
fn load_alone_never_spills_to_a_standby() {
    let rig = Fixture::healthy(&["max_connections = 1", BREAKER], "a b standby/1");
    let held = [0, 1].map(|worker| rig.workers[worker].pick(rig.ask(1)).unwrap());
    assert_ne!(name(&held[0]), name(&held[1]));
    assert_eq!(rig.pick().err(), Some(Refusal::Full));
    rig.set_circuit("a", Mode::ForcedOpen);
    assert_eq!(rig.pick().err(), Some(Refusal::Full));
    rig.set_circuit("b", Mode::ForcedOpen);
    assert_eq!(rig.reached(), "standby");
}

#[test]
fn stickiness_holds_across_workers_and_yields_to_the_rules() {
    let rig = Fixture::healthy(&["sticky.by = 'source_ip'"], "a b/1 c/1");
    let reach = |worker: usize| name(&rig.workers[worker].pick(rig.ask(1)).unwrap());
    assert_eq!(reach(0), "a");
    rig.probe("a", false);
    let standby = reach(0);
    assert_ne!(standby, "a");
    assert!((0..8).all(|turn| reach(turn % 2) == standby));
    rig.probe("a", true);
    assert_eq!(reach(1), "a");
}

#[test]
fn a_cookie_names_its_server_while_that_may_have_traffic() {
    let rig = Fixture::healthy(&["sticky.by = 'cookie'"], "a b");
    let cookie = Some(rig.lease("b").sticky_key());
    let reach = || {
        name(
            &rig.workers[0]
                .pick(Ask {
                    cookie,
                    ..rig.ask(1)
                })
                .unwrap(),
        )
    };
    assert!((0..4).all(|_| reach() == "b"));
    rig.drain("b");
    assert_eq!(reach(), "a");
}

#[test]
fn udp_sessions_stay_under_drain_and_fail_open_only() {
    let rig = Fixture::healthy(&[], "a b");
    let a = rig.server("a");
    rig.probe("a", false);
    assert!(!a.keeps_sessions());
    rig.probe("b", false);
    assert!(a.keeps_sessions());
    rig.probe("a b", true);
    rig.drain("a");
    assert!(a.keeps_sessions());
    rig.list("b");
    assert!(!a.keeps_sessions());
}

#[test]
fn a_server_that_is_out_has_every_reason_beside_it() {
    let rig = Fixture::healthy(&[], "a b");
    rig.probe("a", false);
    rig.drain("a");
    let reason = rig.status("a").reason.unwrap();
    assert_eq!(reason, "status 503; drained by an operator");
    assert_eq!(rig.status("b").reason, None);
}

#[test]
fn a_disabled_circuit_is_no_reason_to_be_out() {
    let rig = Fixture::healthy(&[BREAKER], "a");
    rig.set_circuit("a", Mode::Disabled);
    rig.lease("a").failed(rig.now);
    assert_eq!((&*rig.reached(), rig.status("a").reason), ("a", None));
}
