//! The states of a circuit and the transitions between them, for one thread at a time.

use std::time::Duration;

use super::{
    Change, Mode, Permit, Saved, State,
    window::{Call, Recent, Tally},
};
use crate::config::{Breaker, HalfOpenRule, Window};

#[derive(Debug, Default)]
pub struct Machine {
    phase: Phase,
    /// Goes up with each transition, which invalidates the permits given before it.
    generation: u32,
    /// Failed rounds of trials since the circuit was last closed.
    reopenings: u32,
    reason: String,
    /// The latest transition to report, until it is taken.
    news: Option<State>,
}

#[derive(Debug)]
enum Phase {
    Closed(Option<Box<Recent>>),
    Open { since: Duration },
    HalfOpen(Trials),
    ForcedOpen,
    Disabled,
}

impl Default for Phase {
    fn default() -> Self {
        Self::Closed(None)
    }
}

#[derive(Debug, Default)]
struct Trials {
    /// The number and start of each unjudged trial, oldest first.
    running: Vec<(u32, Duration)>,
    issued: u32,
    judged: Tally,
}

impl Machine {
    pub fn state(&self) -> State {
        match self.phase {
            Phase::Closed(_) => State::Closed,
            Phase::Open { .. } => State::Open,
            Phase::HalfOpen(_) => State::HalfOpen,
            Phase::ForcedOpen => State::ForcedOpen,
            Phase::Disabled => State::Disabled,
        }
    }

    pub fn generation(&self) -> u32 {
        self.generation
    }

    pub fn reason(&self) -> Option<String> {
        (self.state() != State::Closed).then(|| self.reason.clone())
    }

    pub fn take_news(&mut self) -> Option<Change> {
        let state = self.news.take()?;
        let reason = self.reason.clone();
        Some(Change { state, reason })
    }

    pub fn refuses_until(&self, cfg: &Breaker) -> Option<Duration> {
        match self.phase {
            Phase::Open { since } => {
                let longest = cfg.max_open_duration.max(cfg.open_duration);
                let factor = 2u32.saturating_pow(self.reopenings);
                Some(since.saturating_add(cfg.open_duration.saturating_mul(factor).min(longest)))
            }
            Phase::ForcedOpen => Some(Duration::MAX),
            _ => None,
        }
    }

    /// Makes the transitions that a timer would have made by `now`.
    pub fn catch_up(&mut self, cfg: &Breaker, now: Duration) {
        if let Phase::HalfOpen(trials) = &self.phase
            && let Some((_, start)) = trials.running.first()
            && let deadline = start.saturating_add(cfg.half_open_timeout)
            && now >= deadline
        {
            let reason = format!("a trial call had no result in {:?}", cfg.half_open_timeout);
            self.reopen(deadline, reason);
        }
        if self.state() == State::Open && self.refuses_until(cfg).is_some_and(|end| now >= end) {
            self.enter(Phase::HalfOpen(Trials::default()));
        }
    }

    pub fn would_admit(&self, cfg: &Breaker) -> bool {
        match &self.phase {
            Phase::Closed(_) | Phase::Disabled => true,
            Phase::Open { .. } | Phase::ForcedOpen => false,
            Phase::HalfOpen(trials) => {
                // With none running one more is always due, even if a reload lowered the number.
                let running = trials.running.len() as u64;
                running == 0 || running + trials.judged.calls < cfg.half_open_calls.into()
            }
        }
    }

    pub fn admit(&mut self, cfg: &Breaker, now: Duration) -> Option<Permit> {
        if !self.would_admit(cfg) {
            return None;
        }
        let mut trial = 0;
        if let Phase::HalfOpen(trials) = &mut self.phase {
            trials.issued = trials.issued.wrapping_add(1);
            trials.running.push((trials.issued, now));
            trial = trials.issued;
        }
        let generation = self.generation;
        Some(Permit { generation, trial })
    }

    /// Counts a call of a closed circuit, which opens if a rule says so and `may_open` agrees.
    pub fn count(
        &mut self,
        cfg: &Breaker,
        call: Call,
        streak: u32,
        now: Duration,
        may_open: impl FnOnce() -> bool,
    ) {
        let Phase::Closed(recent) = &mut self.phase else {
            return;
        };
        if recent.as_ref().map(|recent| recent.window()) != cfg.window {
            *recent = cfg.window.map(|window| Box::new(Recent::new(window)));
        }
        let minimum = match cfg.window {
            Some(Window::Calls(size)) => cfg.minimum_calls.min(size),
            _ => cfg.minimum_calls,
        };
        let by_rate = recent
            .as_mut()
            .map(|recent| recent.add(call, now))
            .filter(|tally| tally.calls >= minimum.into() && tally.too_bad(cfg));
        let by_streak = cfg.consecutive_failures > 0 && streak >= cfg.consecutive_failures;
        if (by_streak || by_rate.is_some()) && may_open() {
            let reason = match by_rate {
                Some(tally) if !by_streak => tally.describe(cfg, "calls"),
                _ if streak == 1 => "1 failure in a row".into(),
                _ => format!("{streak} failures in a row"),
            };
            self.announce(Phase::Open { since: now }, reason);
        }
    }

    /// Ends a trial; without a call, its slot is free for another.
    pub fn end_trial(&mut self, cfg: &Breaker, permit: Permit, call: Option<Call>, now: Duration) {
        let Phase::HalfOpen(trials) = &mut self.phase else {
            return;
        };
        let Some(at) = trials.running.iter().position(|run| run.0 == permit.trial) else {
            return;
        };
        trials.running.remove(at);
        let Some(call) = call else { return };
        trials.judged.add(call);
        let judged = trials.judged;
        match cfg.half_open_rule {
            HalfOpenRule::All if judged.failed > 0 => {
                self.reopen(now, "a trial call failed".into())
            }
            _ if judged.calls < cfg.half_open_calls.into() => {}
            HalfOpenRule::Rate if judged.too_bad(cfg) => {
                self.reopen(now, judged.describe(cfg, "trial calls"));
            }
            _ => {
                self.reopenings = 0;
                let passed = judged.calls - judged.failed;
                let reason = format!("{passed} of {} trial calls passed", judged.calls);
                self.announce(Phase::default(), reason);
            }
        }
    }

    pub fn probe_passed(&mut self, cfg: &Breaker) {
        // After a failed trial the check has shown that it does not see the fault.
        if cfg.recover_on_check && self.state() == State::Open && self.reopenings == 0 {
            let reason = format!("a probe passed after {}", self.reason);
            self.announce(Phase::HalfOpen(Trials::default()), reason);
        }
    }

    pub fn close_excess(&mut self) {
        if matches!(self.phase, Phase::Open { .. } | Phase::HalfOpen(_)) {
            self.reopenings = 0;
            let reason = "every usable server was out, which max_open_percent forbids";
            self.announce(Phase::default(), reason.into());
        }
    }

    pub fn set_mode(&mut self, mode: Mode) {
        let (phase, reason) = match mode {
            Mode::ForcedOpen => (Phase::ForcedOpen, "forced open by an operator"),
            Mode::Disabled => (Phase::Disabled, "disabled by an operator"),
            Mode::Reset => (Phase::default(), "reset by an operator"),
        };
        let before = self.state();
        self.reopenings = 0;
        self.announce(phase, reason.into());
        self.news.take_if(|state| *state == before);
    }

    pub fn save(&self, failures_in_a_row: u32) -> Saved {
        let opened_ms = match self.phase {
            Phase::Open { since } => since.as_millis().try_into().unwrap_or(u64::MAX),
            _ => 0,
        };
        Saved {
            state: self.state().name().into(),
            reason: self.reason().unwrap_or_default(),
            opened_ms,
            reopenings: self.reopenings,
            failures_in_a_row,
        }
    }

    /// Trials and windows start afresh: their calls end in the process that admitted them.
    pub fn restore(&mut self, saved: &Saved) {
        let state = State::ALL.into_iter().find(|s| s.name() == saved.state);
        let since = Duration::from_millis(saved.opened_ms);
        let (phase, reopenings) = match state {
            Some(State::Open) => (Phase::Open { since }, saved.reopenings),
            Some(State::HalfOpen) => (Phase::HalfOpen(Trials::default()), saved.reopenings),
            Some(State::ForcedOpen) => (Phase::ForcedOpen, 0),
            Some(State::Disabled) => (Phase::Disabled, 0),
            Some(State::Closed) | None => (Phase::default(), 0),
        };
        self.enter(phase);
        self.reopenings = reopenings;
        self.reason.clone_from(&saved.reason);
        self.news = None;
    }

    fn reopen(&mut self, since: Duration, reason: String) {
        self.reopenings = self.reopenings.saturating_add(1);
        self.announce(Phase::Open { since }, reason);
    }

    fn announce(&mut self, phase: Phase, reason: String) {
        self.enter(phase);
        self.reason = reason;
        self.news = Some(self.state());
    }

    fn enter(&mut self, phase: Phase) {
        self.phase = phase;
        self.generation = self.generation.wrapping_add(1);
    }
}
