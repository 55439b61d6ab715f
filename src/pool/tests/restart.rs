//! What a pool takes from the state file.

use super::*;
use crate::{clock::Shift, health::State};

/// The pool of a process that starts from `rig`'s saved state, and has listed no server yet.
fn restarted(rig: &Fixture, is_recent: bool) -> Fixture {
    let text = serde_json::to_string(&rig.pool.save_servers()).unwrap();
    let mut saved: Saved = serde_json::from_str(&text).unwrap();
    saved.after_restart(is_recent.then_some(Shift::new(rig.now, rig.now)));
    let next = Fixture::empty(rig.pool.settings(), rig.now);
    next.pool.restore(saved, next.now);
    next
}

/// After each of the `earlier` rounds of probes comes a restart.
fn primaries(earlier: &[&str], is_recent: bool) -> Fixture {
    let mut rig = Fixture::empty(with_role(Role::Primary, "first_probe"), START);
    rig.list("a b");
    for probes in earlier {
        rig.see(probes);
        rig = restarted(&rig, is_recent);
        rig.list("a b");
    }
    rig
}

#[test]
fn old_state_gives_only_what_operators_set() {
    let rig = Fixture::healthy(&[BREAKER], "a b c d");
    rig.drain("a");
    rig.edit("b", |edit| edit.weight = Some(3));
    rig.set_circuit("c", breaker::Mode::ForcedOpen);
    let mut next = restarted(&rig, false);
    next.list("a b c");
    assert_eq!(next.status("b").health, State::Detecting);
    assert_eq!((next.reached(), next.pool.size()), (String::new(), 3));
    next.prove("a b c");
    assert_eq!((next.reached(), next.status("b").weight), ("b".into(), 3));
}

#[test]
fn a_drain_waits_for_its_name_to_resolve_through_further_restarts() {
    let mut rig = Fixture::healthy(&["check.type = 'none'"], "a b c");
    rig.drain("a");
    let awaited = Terms {
        awaited: true,
        ..terms()
    };
    for is_recent in [false, true, false] {
        rig = restarted(&rig, is_recent);
        rig.update(&[], awaited);
        assert!(rig.reached().is_empty() && rig.pool.probed_servers().is_empty());
    }
    rig.list("a b");
    assert_eq!((rig.reached(), rig.pool.size()), ("b".into(), 2));
}

#[test]
fn no_primary_is_admitted_before_every_first_probe_has_ended() {
    for is_recent in [true, false] {
        for earlier in ["a b=r", "a b=r b a"] {
            let mut rig = primaries(&[earlier], is_recent);
            assert_eq!(rig.reached(), "");
            rig.see("a");
            assert_eq!(rig.reached(), "");
            rig.see("b=x");
            assert_eq!(rig.reached(), "a");
        }
    }
}

#[test]
fn the_choice_after_a_restart_follows_what_was_known_before() {
    for (earlier, probes, reached) in [
        // A failover while no process was watching, after which the former primary is stale.
        (&["a b=r"][..], "a=x b", "b"),
        (&["a b=r", "a=x b"], "a b=r", ""),
        // Either may have had the last writes.
        (&["a b=r"], "a b", ""),
        // A refusal stands, also while the rival is unreachable, until that is seen as a replica.
        (&["a b=r b a"], "b a", "a"),
        (&["a b=r b a", "b"], "b a", "a"),
        (&["a b"], "a=x b", ""),
        (&["a b=r b a"], "a=r b", "b"),
        (&["a b=r b a=x"], "a b", "b"),
    ] {
        for is_recent in [true, false] {
            let mut rig = primaries(earlier, is_recent);
            rig.see(probes);
            assert_eq!(rig.reached(), reached, "{earlier:?}, then {probes}");
        }
    }
}
