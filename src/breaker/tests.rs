//! Worked examples of each rule.

mod model;
mod threads;

use std::time::Duration;

use super::{Change, Circuit, Mode, Outcome, Permit, Saved, Share, State, judge_status};
use crate::config::{Breaker, HalfOpenRule, StatusSet, Window};

const S: Outcome = Outcome::Success(Duration::ZERO);
const F: Outcome = Outcome::Failure(Duration::ZERO);

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// One circuit that opens for 10 s, with times in seconds.
struct Fixture {
    cfg: Breaker,
    share: Share,
    circuit: Circuit,
}

impl Fixture {
    fn new(edit: impl FnOnce(&mut Breaker)) -> Self {
        let mut cfg = Breaker {
            open_duration: secs(10),
            max_open_duration: secs(10),
            ..Breaker::default()
        };
        edit(&mut cfg);
        Self {
            cfg,
            share: Share::default(),
            circuit: Circuit::default(),
        }
    }

    fn windowed(window: Window, minimum_calls: u32) -> Self {
        Self::new(|cfg| {
            (cfg.consecutive_failures, cfg.window) = (0, Some(window));
            cfg.minimum_calls = minimum_calls;
        })
    }

    /// Opened at 0 by one failure.
    fn opened(edit: impl FnOnce(&mut Breaker)) -> Self {
        let mut rig = Self::new(edit);
        rig.cfg.consecutive_failures = 1;
        assert_eq!(rig.run(&[F], 0), State::Open);
        rig
    }

    fn ask(&self, at: u64) -> Option<Permit> {
        self.circuit.acquire(&self.cfg, secs(at))
    }

    fn end(&self, permit: Permit, outcome: Outcome, at: u64) -> Option<Change> {
        self.circuit
            .record(&self.cfg, &self.share, permit, outcome, secs(at))
    }

    fn call(&self, outcome: Outcome, at: u64) -> Option<Change> {
        self.end(self.ask(at).expect("the call is admitted"), outcome, at)
    }

    fn run(&self, outcomes: &[Outcome], at: u64) -> State {
        for &outcome in outcomes {
            self.call(outcome, at);
        }
        self.state(at)
    }

    fn state(&self, at: u64) -> State {
        self.circuit.state(&self.cfg, secs(at))
    }

    fn until(&self, at: u64) -> Option<u64> {
        self.circuit
            .refuses_until(&self.cfg, secs(at))
            .map(|end| end.as_secs())
    }

    fn probe(&self, at: u64) -> Option<State> {
        self.circuit
            .on_probe_pass(&self.cfg, secs(at))
            .map(|change| change.state)
    }
}

fn change(state: State, reason: &str) -> Option<Change> {
    Some(Change {
        state,
        reason: reason.into(),
    })
}

#[test]
fn a_streak_opens_and_trials_close() {
    let rig = Fixture::new(|cfg| (cfg.consecutive_failures, cfg.half_open_calls) = (3, 2));
    assert_eq!(rig.run(&[F, F, S, F, F], 0), State::Closed);
    assert_eq!(rig.call(F, 0), change(State::Open, "3 failures in a row"));
    assert_eq!(rig.ask(9), None);
    let (first, second) = (rig.ask(11).unwrap(), rig.ask(11).unwrap());
    assert_eq!(rig.ask(11), None);
    assert_eq!(
        rig.circuit.reason(&rig.cfg, secs(11)).unwrap(),
        "3 failures in a row"
    );
    assert_eq!(rig.end(first, S, 11), None);
    assert_eq!(rig.ask(11), None, "a judged trial keeps its slot");
    assert_eq!(
        rig.end(second, S, 11),
        change(State::Closed, "2 of 2 trial calls passed")
    );
    assert_eq!(rig.circuit.reason(&rig.cfg, secs(11)), None);
}

#[test]
fn a_window_of_calls_slides() {
    let after = |calls: &[Outcome]| Fixture::windowed(Window::Calls(4), 4).run(calls, 0);
    assert_eq!(after(&[F, F, F]), State::Closed);
    assert_eq!(after(&[F, F, F, S]), State::Open);
    assert_eq!(after(&[F, S, S, S, F]), State::Closed);
    assert_eq!(after(&[F, S, S, S, F, F]), State::Open);
}

#[test]
fn a_window_of_time_slides() {
    for (last, expected) in [(9, State::Open), (10, State::Closed)] {
        let rig = Fixture::windowed(Window::Duration(secs(10)), 3);
        rig.call(F, 0);
        rig.call(F, 1);
        assert_eq!(rig.run(&[S], last), expected);
    }
}

#[test]
fn rate_rules_give_their_figures() {
    let rig = Fixture::windowed(Window::Calls(3), 100);
    rig.run(&[F, S], 0);
    let reason = "2 of 3 calls failed (67%, failure_rate is 50%)";
    assert_eq!(rig.call(F, 0), change(State::Open, reason));

    let mut rig = Fixture::windowed(Window::Calls(2), 2);
    rig.cfg.slow_call_duration = secs(1);
    let (on_time, slow) = (Outcome::Success(secs(1)), Outcome::Success(secs(2)));
    assert_eq!(rig.run(&[on_time, slow], 0), State::Closed);
    let reason = "2 of 2 calls took over 1s (100%, slow_call_rate is 100%)";
    assert_eq!(rig.call(slow, 0), change(State::Open, reason));
}

#[test]
fn the_two_half_open_rules_differ() {
    assert_eq!(Fixture::opened(|_| {}).run(&[F], 10), State::Open);
    let by_rate = || Fixture::opened(|cfg| cfg.half_open_rule = HalfOpenRule::Rate);
    assert_eq!(by_rate().run(&[F, S, S], 10), State::Closed);
    assert_eq!(by_rate().run(&[F, F, S], 10), State::Open);
    assert_eq!(
        by_rate().run(&[Outcome::Success(secs(61)); 3], 10),
        State::Open
    );
}

#[test]
fn a_late_result_changes_nothing_and_a_lost_trial_frees_its_slot() {
    let rig = Fixture::new(|cfg| (cfg.consecutive_failures, cfg.half_open_calls) = (1, 1));
    let early = [rig.ask(0).unwrap(), rig.ask(0).unwrap()];
    rig.call(F, 0);
    let trial = rig.ask(10).unwrap();
    assert_eq!(rig.end(early[0], S, 10), None);
    assert_eq!(rig.end(early[1], F, 10), None);
    assert_eq!((rig.state(10), rig.ask(10)), (State::HalfOpen, None));
    assert_eq!(rig.end(trial, Outcome::Neutral, 10), None);
    assert_eq!(rig.run(&[S], 10), State::Closed);
}

#[test]
fn the_wait_doubles_and_a_hung_trial_reopens() {
    let rig =
        Fixture::opened(|cfg| (cfg.max_open_duration, cfg.half_open_timeout) = (secs(30), secs(5)));
    assert_eq!(rig.until(0), Some(10));
    rig.call(F, 11);
    assert_eq!(rig.until(11), Some(31));
    let hung = rig.ask(32).unwrap();
    assert_eq!(rig.state(36), State::HalfOpen);
    assert_eq!((rig.state(37), rig.until(50)), (State::Open, Some(67)));
    assert_eq!(
        rig.end(hung, S, 51),
        change(State::Open, "a trial call had no result in 5s")
    );
    assert_eq!(rig.run(&[S, S, S, F], 67), State::Open);
    assert_eq!(rig.until(67), Some(77), "closing resets the wait");
}

#[test]
fn a_probe_shortens_only_a_wait_that_no_trial_caused() {
    let rig = Fixture::opened(|_| {});
    assert_eq!(rig.probe(1), Some(State::HalfOpen));
    rig.call(F, 2);
    assert_eq!((rig.probe(3), rig.until(3)), (None, Some(12)));
    rig.run(&[S, S, S, F], 12);
    assert_eq!(rig.probe(13), Some(State::HalfOpen));
    assert_eq!(
        Fixture::opened(|cfg| cfg.recover_on_check = false).probe(1),
        None
    );
}

#[test]
fn only_an_operator_clears_what_an_operator_set() {
    let rig = Fixture::new(|cfg| cfg.consecutive_failures = 2);
    let set = |mode| {
        rig.circuit
            .set_mode(&rig.share, mode)
            .map(|change| change.state)
    };
    assert_eq!(set(Mode::ForcedOpen), Some(State::ForcedOpen));
    assert_eq!(
        (rig.probe(1), rig.ask(9999), rig.until(0)),
        (None, None, Some(u64::MAX))
    );
    assert_eq!(set(Mode::Disabled), Some(State::Disabled));
    assert_eq!(rig.run(&[F; 9], 0), State::Disabled);
    assert_eq!(set(Mode::Reset), Some(State::Closed));
    rig.call(F, 0);
    assert_eq!(set(Mode::Reset), None);
    assert_eq!(
        rig.run(&[F], 0),
        State::Closed,
        "a reset forgets the streak"
    );
}

#[test]
fn no_more_than_the_share_opens() {
    let Fixture { cfg, share, .. } =
        Fixture::new(|cfg| (cfg.consecutive_failures, cfg.max_open_percent) = (1, 50));
    share.set_size(5);
    let opens = |circuit: &Circuit| {
        let permit = circuit.acquire(&cfg, secs(0)).unwrap();
        circuit.record(&cfg, &share, permit, F, secs(0)).is_some()
    };
    let [a, b, c, d, e]: [Circuit; 5] = Default::default();
    assert!(opens(&a) && opens(&b) && !opens(&c));
    a.retire(&share);
    assert!(opens(&c) && !opens(&d));
    drop(b);
    assert!(opens(&d));
    assert!(
        e.set_mode(&share, Mode::ForcedOpen).is_some(),
        "an operator may go beyond it"
    );
    c.retire(&share);
    assert!(!opens(&a), "and that circuit counts");
}

#[test]
fn new_settings_reach_a_live_circuit() {
    let mut rig = Fixture::windowed(Window::Calls(4), 3);
    rig.run(&[F, F], 0);
    rig.cfg.window = Some(Window::Duration(secs(5)));
    assert_eq!(
        rig.run(&[F, F], 0),
        State::Closed,
        "another window starts empty"
    );
    assert_eq!(rig.run(&[F], 0), State::Open);
    (rig.cfg.open_duration, rig.cfg.half_open_calls) = (secs(2), 5);
    assert_eq!(rig.run(&[S, S, S], 2), State::HalfOpen);
    rig.cfg.half_open_calls = 1;
    assert_eq!(rig.run(&[S], 2), State::Closed);
}

#[test]
fn statuses_are_judged_by_the_two_lists() {
    let cfg = Fixture::new(|cfg| cfg.ignore_status = StatusSet(vec![503..=503])).cfg;
    let judged = [200, 404, 429, 500, 503].map(|status| judge_status(&cfg, status, secs(0)));
    assert_eq!(judged, [S, S, F, F, Outcome::Neutral]);
}

fn restored(json: &str) -> Fixture {
    let rig = Fixture::new(|cfg| cfg.max_open_duration = secs(40));
    let saved: Saved = serde_json::from_str(json).unwrap();
    rig.circuit.restore(&rig.share, &saved);
    rig
}

#[test]
fn the_saved_form_is_stable() {
    let json =
        r#"{"state":"open","reason":"why","opened_ms":5000,"reopenings":1,"failures_in_a_row":0}"#;
    let rig = restored(json);
    assert_eq!(rig.until(6), Some(25));
    assert_eq!(serde_json::to_string(&rig.circuit.save()).unwrap(), json);
    for state in State::ALL {
        let name = serde_json::to_string(&state).unwrap();
        assert_eq!(restored(&format!(r#"{{"state":{name}}}"#)).state(0), state);
    }
    let rig = Fixture::new(|_| {});
    rig.run(&[F; 4], 0);
    let json = serde_json::to_string(&rig.circuit.save()).unwrap();
    assert_eq!(
        restored(&json).run(&[F], 0),
        State::Open,
        "the streak goes on"
    );
}

#[test]
fn extreme_values_do_no_harm() {
    assert_eq!(
        restored(r#"{"state":"new","more":1}"#).state(0),
        State::Closed
    );
    let rig = restored(r#"{"failures_in_a_row":4294967295}"#);
    assert_eq!(
        (rig.state(0), rig.run(&[F], 0)),
        (State::Closed, State::Open)
    );
    let mut rig =
        restored(r#"{"state":"open","opened_ms":18446744073709551615,"reopenings":4294967295}"#);
    rig.cfg.open_duration = Duration::MAX;
    assert_eq!(rig.until(0), Some(u64::MAX));
    for window in [
        Window::Calls(0),
        Window::Duration(Duration::ZERO),
        Window::Duration(Duration::MAX),
    ] {
        assert_eq!(
            Fixture::windowed(window, 0).run(&[S, F], u64::MAX - 99),
            State::Open
        );
    }
}

#[test]
fn a_circuit_is_small() {
    assert!(size_of::<Circuit>() < 256, "{} bytes", size_of::<Circuit>());
}
