use http::HeaderValue;
use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};

use super::*;
use crate::{
    config::{Exchange, GrpcCheck, Initial, Ping},
    health::{Health, State},
};

const NEVER: Duration = Duration::MAX;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn layer4(interval: u64, timeout: u64) -> Check {
    Check {
        role: crate::config::Role::Any,
        unhealthy_interval: Duration::from_secs(5),
        kind: CheckKind::Syn,
        interval: ms(interval),
        timeout: ms(timeout),
        healthy_threshold: 3,
        unhealthy_threshold: 3,
        port: None,
        source: None,
        initial: Initial::Detecting,
    }
}

fn layer7(interval: u64, timeout: u64) -> Check {
    Check {
        kind: CheckKind::Grpc(GrpcCheck {
            service: String::new(),
            host: None,
            headers: Vec::new(),
            user_agent: HeaderValue::from_static("test"),
        }),
        ..layer4(interval, timeout)
    }
}

/// One server on a virtual clock.
struct Run {
    check: Check,
    health: Health,
    due: Duration,
}

impl Run {
    fn new(check: Check, first: Duration) -> Self {
        Self {
            health: Health::new(Some(&check), ms(0)),
            check,
            due: first,
        }
    }

    /// Runs a probe that the server answers after `answer`, and gives its start and end.
    fn probe(&mut self, answer: Duration) -> (Duration, Duration) {
        let started = wake(&self.check, self.due);
        let answered = started.saturating_add(answer);
        let ended = answered.min(deadline(&self.check, self.due, started));
        self.health.record(&self.check, ended == answered, ended);
        self.due = next(&self.check, self.check.interval, self.due, ended);
        (started, ended)
    }

    /// The start and end of the probe that decides, from the start of the run's first.
    fn until(&mut self, state: State, answer: Duration) -> (Duration, Duration) {
        let origin = self.due;
        for _ in 0..10 {
            let (started, ended) = self.probe(answer);
            if self.health.state() == state {
                return (started - origin, ended - origin);
            }
        }
        panic!("never {state:?}");
    }
}

#[test]
fn detecting_lasts_six_seconds() {
    let mut run = Run::new(layer4(2000, 2000), ms(0));
    for _ in 0..3 {
        run.probe(ms(1));
    }
    assert_eq!(run.health.settle(&run.check, ms(5999)), None);
    let at_the_end = run.health.settle(&run.check, ms(6000));
    assert_eq!(at_the_end, Some(State::Healthy));
}

#[test]
fn layer4_decides_in_ten_seconds_either_way() {
    let mut run = Run::new(layer4(5000, 2000), ms(0));
    run.until(State::Healthy, ms(1000));
    assert_eq!(run.until(State::Unhealthy, NEVER).0, ms(10_000));
    assert_eq!(run.until(State::Healthy, ms(1000)).0, ms(10_000));
}

#[test]
fn layer7_goes_down_in_sixteen_seconds_and_up_in_thirteen() {
    let mut run = Run::new(layer7(5000, 2000), ms(0));
    run.until(State::Healthy, ms(1000));
    assert_eq!(run.until(State::Unhealthy, NEVER).1, ms(16_000));
    assert_eq!(run.until(State::Healthy, ms(1000)).1, ms(13_000));
}

#[test]
fn probes_that_take_the_whole_interval_do_not_drift() {
    let mut run = Run::new(layer4(1001, 1001), Duration::from_micros(300));
    for turn in 0..1000 {
        let (started, ended) = run.probe(NEVER);
        assert!(started - ms(1001 * turn) <= ms(5));
        assert!(ended <= run.due);
    }
}

#[test]
fn a_stall_skips_turns_and_keeps_the_phase() {
    let check = layer4(1000, 500);
    assert_eq!(next(&check, check.interval, ms(250), ms(1260)), ms(1250));
    assert_eq!(
        next(&check, check.interval, ms(250), ms(60_000)),
        ms(60_250)
    );
    // A probe that starts very late still gets its time.
    assert_eq!(deadline(&check, ms(250), ms(60_000)), ms(60_480));
}

#[test]
fn a_silent_udp_server_is_proven_within_the_period() {
    let check = Check {
        kind: CheckKind::Udp(Exchange::default(), Ping::Off),
        ..layer4(5000, 2000)
    };
    assert!(first_window(&check) + check.timeout < check.interval);
}

#[test]
fn huge_durations_do_not_overflow() {
    for check in [layer4(0, 0), layer7(0, 0)] {
        let check = Check {
            interval: NEVER,
            timeout: NEVER,
            ..check
        };
        let due = first_delay(first_window(&check), 6, 7, u16::MAX);
        assert!(wake(&check, due) > ms(1 << 60));
        assert_eq!(deadline(&check, ms(1), ms(2)), NEVER);
        assert_eq!(next(&check, check.interval, ms(1), ms(2)), NEVER);
    }
}

proptest! {
    #![proptest_config(Config {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn servers_added_together_are_spread_and_enter_together(
        interval in 50..10_000u64,
        count in 1..50u32,
        phase: u16,
        is_layer7: bool,
    ) {
        let check = if is_layer7 { layer7 } else { layer4 }(interval, interval);
        let window = first_window(&check);
        for index in 0..count {
            let first = first_delay(window, index, count, phase);
            prop_assert!(first >= window / count * index && first < window / count * (index + 1));
            let mut run = Run::new(check.clone(), first);
            for _ in 0..3 {
                prop_assert!(run.probe(ms(interval / 50)).1 < ms(3 * interval));
            }
            prop_assert_eq!(run.health.settle(&check, ms(3 * interval)), Some(State::Healthy));
        }
    }
}
