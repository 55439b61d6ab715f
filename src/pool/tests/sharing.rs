//! The health that a server brings from another pool.

use super::*;
use crate::health::State::{self, *};

/// The health of `up`, `down` and `new` after `rig` has taken these keys, beside `other`.
fn beside(other: &Fixture, rig: &Fixture, keys: &[&str], specs: &[Spec]) -> [State; 3] {
    let known = KnownHealth::of([&other.pool]);
    rig.pool
        .update(settings(keys), specs, terms(), &known, other.now);
    ["up", "down", "new"].map(|name| rig.status(name).health)
}

fn other(keys: &[&str]) -> Fixture {
    let other = Fixture::healthy(keys, "up down");
    other.probe("down", false);
    other
}

#[test]
fn a_new_pool_starts_with_the_known_health_even_if_it_would_start_healthy() {
    let eager = "check = { initial = 'healthy', unhealthy_threshold = 1 }";
    for (check, new) in [(CHECK, Detecting), (eager, Healthy)] {
        let rig = Fixture::detecting(&[check], "");
        let health = beside(
            &other(&[check]),
            &rig,
            &[check, "retries = 0"],
            &specs("up down new"),
        );
        assert_eq!(health, [Healthy, Unhealthy, new]);
        assert_eq!(rig.status("down").reason.unwrap(), "status 503");
    }
}

#[test]
fn nothing_is_shared_under_another_effective_check_or_host() {
    let all = specs("up down new");
    for key in [
        "check.interval = '2s'",
        "proxy_protocol = 'v2'",
        "http_version = '2'",
        "tls = {}",
    ] {
        let rig = Fixture::detecting(&[key], "");
        assert_eq!(
            beside(&other(&[]), &rig, &[key], &all),
            [Detecting; 3],
            "{key}"
        );
    }
    let elsewhere = Vec::from_iter(all.into_iter().map(|spec| Spec { host: None, ..spec }));
    let rig = Fixture::detecting(&[], "");
    assert_eq!(beside(&other(&[]), &rig, &[], &elsewhere), [Detecting; 3]);
}

#[test]
fn a_pool_that_takes_up_anothers_check_takes_its_verdicts_but_never_goes_back_to_detecting() {
    let (other, rig) = (
        other(&[]),
        Fixture::detecting(&["check.type = 'none'"], "up down new"),
    );
    other.list("up down new");
    let health = beside(&other, &rig, &[], &specs("up down new"));
    assert_eq!(health, [Healthy, Unhealthy, Healthy]);
}
