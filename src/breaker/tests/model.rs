//! Random histories, against a model that keeps every call and ticks once a second.

use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};

use super::{Fixture, secs};
use crate::{
    breaker::{Mode, Outcome, State},
    config::{Breaker, HalfOpenRule, Window},
};

#[derive(Clone, Debug)]
enum Step {
    Wait(u64),
    Ask,
    /// Ends one of the calls in flight.
    End(usize, Outcome),
    Probe,
    Set(Mode),
    Look,
}

struct Model {
    cfg: Breaker,
    now: u64,
    state: State,
    /// Counts changes of state.
    era: u32,
    /// The calls judged in this era: when, failed, slow.
    judged: Vec<(u64, bool, bool)>,
    /// When each running trial started.
    trials: Vec<u64>,
    wait: u64,
    until: u64,
    probe_helps: bool,
}

impl Model {
    fn new(cfg: Breaker) -> Self {
        Self {
            cfg,
            now: 0,
            state: State::Closed,
            era: 0,
            judged: Vec::new(),
            trials: Vec::new(),
            wait: 0,
            until: 0,
            probe_helps: true,
        }
    }

    fn go(&mut self, state: State) {
        if state == State::Open {
            self.probe_helps = self.state == State::Closed;
            self.wait = match self.state {
                State::Closed => self.cfg.open_duration.as_secs(),
                _ => (self.wait * 2).min(self.cfg.max_open_duration.as_secs()),
            };
            self.until = self.now + self.wait;
        }
        (self.state, self.era) = (state, self.era + 1);
        self.judged.clear();
        self.trials.clear();
    }

    fn tick(&mut self) {
        self.now += 1;
        if self
            .trials
            .iter()
            .any(|start| secs(self.now - start) == self.cfg.half_open_timeout)
        {
            self.go(State::Open);
        } else if self.state == State::Open && self.now == self.until {
            self.go(State::HalfOpen);
        }
    }

    fn ask(&mut self) -> bool {
        let room = self.trials.len() + self.judged.len() < self.cfg.half_open_calls as usize;
        if self.state == State::HalfOpen && room {
            self.trials.push(self.now);
            return true;
        }
        matches!(self.state, State::Closed | State::Disabled)
    }

    fn end(&mut self, era: u32, start: u64, outcome: Outcome) {
        if era != self.era || self.state == State::Disabled {
            return;
        }
        if let Some(at) = self.trials.iter().position(|&trial| trial == start) {
            self.trials.remove(at);
        }
        let (Outcome::Success(took) | Outcome::Failure(took)) = outcome else {
            return;
        };
        let failed = matches!(outcome, Outcome::Failure(_));
        self.judged
            .push((self.now, failed, took > self.cfg.slow_call_duration));
        if self.state == State::Closed {
            if self.trips() {
                self.go(State::Open);
            }
        } else if self.cfg.half_open_rule == HalfOpenRule::All && failed {
            self.go(State::Open);
        } else if self.judged.len() == self.cfg.half_open_calls as usize {
            let bad = self.cfg.half_open_rule == HalfOpenRule::Rate && self.bad(&self.judged);
            self.go(if bad { State::Open } else { State::Closed });
        }
    }

    fn trips(&self) -> bool {
        let latest = || self.judged.iter().rev().copied();
        let streak = latest().take_while(|call| call.1).count() as u32;
        let (window, minimum): (Vec<_>, u32) = match self.cfg.window {
            None => (Vec::new(), 1),
            Some(Window::Calls(size)) => (
                latest().take(size as usize).collect(),
                self.cfg.minimum_calls.min(size),
            ),
            Some(Window::Duration(length)) => {
                let calls = latest().filter(|call| secs(self.now - call.0) < length);
                (calls.collect(), self.cfg.minimum_calls)
            }
        };
        (1..=streak).contains(&self.cfg.consecutive_failures)
            || window.len() as u32 >= minimum && self.bad(&window)
    }

    fn bad(&self, calls: &[(u64, bool, bool)]) -> bool {
        let failed = calls.iter().filter(|call| call.1).count();
        let slow = calls.iter().filter(|call| call.2).count();
        failed * 100 >= self.cfg.failure_rate as usize * calls.len()
            || slow * 100 >= self.cfg.slow_call_rate as usize * calls.len()
    }
}

fn settings() -> impl Strategy<Value = Breaker> {
    let window = prop_oneof![
        Just(None),
        (1..8u32).prop_map(|size| Some(Window::Calls(size))),
        (1..20u64).prop_map(|length| Some(Window::Duration(secs(length)))),
    ];
    let closed = (0..5u32, window, 1..8u32, 1..=100u32, 1..=100u32);
    let out = (
        1..5u64,
        0..12u64,
        1..4u32,
        any::<bool>(),
        1..9u64,
        any::<bool>(),
    );
    (closed, out).prop_map(|(closed, out)| Breaker {
        consecutive_failures: closed.0,
        window: closed.1,
        minimum_calls: closed.2,
        failure_rate: closed.3.into(),
        slow_call_rate: closed.4.into(),
        slow_call_duration: secs(1),
        open_duration: secs(out.0),
        max_open_duration: secs(out.0 + out.1),
        half_open_calls: out.2,
        half_open_rule: if out.3 {
            HalfOpenRule::All
        } else {
            HalfOpenRule::Rate
        },
        half_open_timeout: secs(out.4),
        recover_on_check: out.5,
        ..Breaker::default()
    })
}

fn step() -> impl Strategy<Value = Step> {
    let outcome = prop_oneof![
        4 => (0..3u64).prop_map(|took| Outcome::Success(secs(took))),
        3 => (0..3u64).prop_map(|took| Outcome::Failure(secs(took))),
        1 => Just(Outcome::Neutral),
    ];
    let mode = prop::sample::select(vec![
        Mode::ForcedOpen,
        Mode::Disabled,
        Mode::Reset,
        Mode::Reset,
    ]);
    prop_oneof![
        15 => (1..6u64).prop_map(Step::Wait),
        40 => Just(Step::Ask),
        40 => (any::<usize>(), outcome).prop_map(|(call, outcome)| Step::End(call, outcome)),
        3 => Just(Step::Probe),
        1 => mode.prop_map(Step::Set),
        15 => Just(Step::Look),
    ]
}

proptest! {
    #![proptest_config(Config {
        cases: 400,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn a_circuit_does_what_the_model_does(cfg in settings(), steps in prop::collection::vec(step(), 0..300)) {
        let mut model = Model::new(cfg.clone());
        let rig = Fixture::new(|default| *default = cfg);
        let mut flying = Vec::new();
        for step in steps.into_iter().chain([Step::Look]) {
            let now = model.now;
            match step {
                Step::Wait(seconds) => (0..seconds).for_each(|_| model.tick()),
                Step::Ask => {
                    let permit = rig.ask(now);
                    prop_assert_eq!(permit.is_some(), model.ask());
                    flying.extend(permit.map(|permit| (permit, model.era, now)));
                }
                Step::End(_, _) if flying.is_empty() => {}
                Step::End(call, outcome) => {
                    let (permit, era, start) = flying.remove(call % flying.len());
                    let before = model.era;
                    model.end(era, start, outcome);
                    match rig.end(permit, outcome, now) {
                        Some(change) if model.era == before => prop_assert!(change.reason.contains("no result")),
                        Some(change) => prop_assert_eq!(change.state, model.state),
                        None => prop_assert_eq!(model.era, before),
                    }
                }
                Step::Probe => {
                    rig.probe(now);
                    if model.state == State::Open && model.probe_helps && model.cfg.recover_on_check {
                        model.go(State::HalfOpen);
                    }
                }
                Step::Set(mode) => {
                    rig.circuit.set_mode(&rig.share, mode);
                    model.go(match mode {
                        Mode::ForcedOpen => State::ForcedOpen,
                        Mode::Disabled => State::Disabled,
                        Mode::Reset => State::Closed,
                    });
                }
                Step::Look => {
                    prop_assert_eq!(rig.circuit.is_closed(), matches!(model.state, State::Closed | State::Disabled));
                    prop_assert_eq!(rig.state(now), model.state);
                    if model.state == State::Open {
                        prop_assert_eq!(rig.until(now), Some(model.until));
                    }
                }
            }
        }
    }
}
