//! `first_probe`, roles, and the drains and weights that servers ask for.

use super::*;
use crate::health::State;

const FIRST: &str = "check.initial = 'first_probe'";

#[test]
fn the_first_probe_decides_and_until_then_the_pool_neither_fails_open_nor_is_ready() {
    for (passed, reached) in [(true, "b"), (false, "a b")] {
        let rig = Fixture::detecting(&[FIRST], "a b");
        rig.probe("a", false);
        assert_eq!(rig.status("a").health, State::Unhealthy);
        assert_eq!(rig.pool.urgent_probes(), [rig.server("b").id]);
        assert!(rig.pool.is_detecting() && rig.reached().is_empty());
        rig.probe("b", passed);
        assert!(!rig.pool.is_detecting());
        assert_eq!(rig.reached(), reached);
    }
}

#[test]
fn servers_whose_first_probes_end_one_after_another_do_not_ramp_up() {
    let rig = Fixture::detecting(&[FIRST, "slow_start = '1h'"], "a b");
    rig.probe("a b", true);
    rig.list("a b c");
    rig.probe("c", true);
    let ramps = ["a", "b", "c"].map(|name| rig.server(name).ramp_start.get().is_some());
    assert_eq!(ramps, [false, false, true]);
}

#[test]
fn the_other_role_is_unhealthy_at_once_but_does_not_make_the_pool_ready() {
    let mut rig = Fixture::empty(with_role(Role::Replica, "detecting"), START);
    rig.list("a b");
    rig.see("a b=r b=r b=r");
    assert!(rig.pool.is_detecting() && rig.status("a").has_other_role);
    rig.wait(3);
    assert_eq!(rig.reached(), "b");
    rig.see("b");
    assert_eq!(rig.reached(), "");
    assert_eq!(
        rig.status("b").reason.unwrap(),
        "it is a primary, wanted a replica"
    );
    rig.see("b=x");
    assert!(!rig.status("b").has_other_role);
}

#[test]
fn a_server_that_asks_to_be_drained_stays_so_while_it_stops() {
    let rig = Fixture::detecting(&["check.initial = 'healthy'"], "a b");
    rig.find(
        "a",
        Findings {
            drained: true,
            ..Findings::default()
        },
    );
    rig.probe("a a", false);
    let rig = rig.upgraded(rig.pool.settings(), &specs("a b"));
    let a = rig.status("a");
    assert_eq!(
        (a.health, a.drained, &*rig.reached()),
        (State::Healthy, true, "b")
    );
    rig.probe("a", true);
    assert_eq!(rig.reached(), "a b");
    rig.drain("a");
    rig.probe("a", true);
    assert_eq!(rig.reached(), "b");
}

#[test]
fn a_percentage_scales_any_weight() {
    for weight in [1, 10, 1000] {
        let rig = Fixture::healthy(&[], "a b");
        for name in ["a", "b"] {
            rig.edit(name, |edit| edit.weight = Some(weight));
        }
        for (weight_percent, picks) in [(Some(25), 20), (Some(0), 0), (None, 50)] {
            rig.find(
                "a",
                Findings {
                    weight_percent,
                    ..Findings::default()
                },
            );
            let to_a = (0..100).filter(|_| name(&rig.pick().unwrap()) == "a");
            assert_eq!(to_a.count(), picks, "{weight_percent:?} of {weight}");
        }
    }
}
