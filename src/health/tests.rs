use proptest::{
    collection::vec,
    prelude::*,
    test_runner::{Config, RngSeed},
};

use super::{State::*, *};
use crate::config::CheckKind;

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn check() -> Check {
    Check {
        role: crate::config::Role::Any,
        unhealthy_interval: Duration::from_secs(5),
        kind: CheckKind::Syn,
        interval: secs(2),
        timeout: secs(1),
        healthy_threshold: 3,
        unhealthy_threshold: 3,
        port: None,
        source: None,
        initial: Initial::Detecting,
    }
}

/// Records `P` as a pass and `F` as a failure, and returns the changes.
fn feed(health: &mut Health, results: &str, now: Duration) -> Vec<State> {
    let record = |result| health.record(&check(), result == 'P', now);
    results.chars().filter_map(record).collect()
}

#[test]
fn early_results_wait_for_the_end_of_the_period() {
    for (results, verdict) in [("PPP", Healthy), ("PPF", Unhealthy), ("FFF", Unhealthy)] {
        let mut health = Health::new(Some(&check()), secs(100));
        assert_eq!(feed(&mut health, results, secs(105)), []);
        assert_eq!(health.detecting_until(), Some(secs(106)));
        assert_eq!(health.settle(&check(), secs(105)), None);
        assert_eq!(health.settle(&check(), secs(106)), Some(verdict));
        assert_eq!(health.detecting_until(), None);
    }
}

#[test]
fn a_short_run_of_passes_leaves_it_to_the_next_result() {
    for (next, verdict) in [("P", Healthy), ("F", Unhealthy)] {
        let mut health = Health::new(Some(&check()), secs(0));
        feed(&mut health, "FPP", secs(5));
        assert_eq!(health.settle(&check(), secs(6)), None);
        assert_eq!(feed(&mut health, next, secs(7)), [verdict]);
    }
}

#[test]
fn a_broken_run_moves_nothing() {
    for state in [Healthy, Unhealthy] {
        let mut health = Health::entering(state);
        assert_eq!(feed(&mut health, &"PPF".repeat(20), secs(0)), []);
        assert_eq!(feed(&mut health, &"PFF".repeat(20), secs(0)), []);
    }
}

#[test]
fn a_trusted_server_is_healthy_until_it_fails() {
    let trusting = Check {
        initial: Initial::Healthy,
        ..check()
    };
    let mut health = Health::new(Some(&trusting), secs(0));
    assert_eq!(health.state(), Healthy);
    assert_eq!(feed(&mut health, "FFF", secs(0)), [Unhealthy]);
}

#[test]
fn a_changed_check_keeps_the_health_and_resets_the_counts() {
    let mut health = Health::entering(Unhealthy);
    feed(&mut health, "PP", secs(0));
    assert_eq!(health.check_changed(Some(&check()), secs(0)), None);
    assert_eq!(feed(&mut health, "PP", secs(0)), []);
    assert_eq!(feed(&mut health, "P", secs(0)), [Healthy]);

    let mut health = Health::new(Some(&check()), secs(0));
    assert_eq!(health.check_changed(Some(&check()), secs(4)), None);
    assert_eq!(health.detecting_until(), Some(secs(10)));
}

#[test]
fn removing_or_adding_the_check_never_stops_traffic() {
    let mut health = Health::entering(Unhealthy);
    assert_eq!(health.check_changed(None, secs(0)), Some(Disabled));
    assert_eq!(feed(&mut health, "FFFPPP", secs(0)), []);
    assert_eq!(health.check_changed(Some(&check()), secs(0)), Some(Healthy));
}

#[test]
fn an_endless_period_does_not_overflow() {
    let slow = Check {
        interval: Duration::MAX,
        ..check()
    };
    let health = Health::new(Some(&slow), secs(1));
    assert!(health.detecting_until() > Some(secs(1 << 32)));
}

#[test]
fn the_handed_over_form_is_stable() {
    let text = r#"{"state":"detecting","passes":2,"failures":0,"detecting_until_ns":6000000000}"#;
    let mut health = Health::new(Some(&check()), secs(0));
    feed(&mut health, "PP", secs(3));
    assert_eq!(serde_json::from_str::<Health>(text).unwrap(), health);
    assert_eq!(serde_json::to_string(&health).unwrap(), text);
    for state in State::ALL {
        assert_eq!(serde_json::to_value(state).unwrap(), state.name());
    }
}

proptest! {
    #![proptest_config(Config {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn the_latest_full_run_decides(
        up in 1..=100u32,
        down in 1..=100u32,
        runs in vec((any::<bool>(), 1..300usize), 0..8),
    ) {
        let check = Check { healthy_threshold: up, unhealthy_threshold: down, ..check() };
        let mut health = Health::entering(Healthy);
        let (mut history, mut expected) = (Vec::new(), Healthy);
        for passed in runs.into_iter().flat_map(|(passed, n)| std::iter::repeat_n(passed, n)) {
            history.push(passed);
            let (needed, target) = if passed { (up, Healthy) } else { (down, Unhealthy) };
            let change = (history.ends_with(&vec![passed; needed as usize]) && expected != target)
                .then_some(target);
            expected = change.unwrap_or(expected);
            prop_assert_eq!(health.record(&check, passed, secs(0)), change);
            prop_assert_eq!(health.state(), expected);
        }
    }
}
