//! Turns probe results into a state.

pub mod primary;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::{Check, Initial};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Detecting,
    Healthy,
    Unhealthy,
    /// The pool has no check.
    Disabled,
}

impl State {
    pub const ALL: [Self; 4] = [
        Self::Detecting,
        Self::Healthy,
        Self::Unhealthy,
        Self::Disabled,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Detecting => "detecting",
            Self::Healthy => "healthy",
            Self::Unhealthy => "unhealthy",
            Self::Disabled => "disabled",
        }
    }
}

/// One server's health. An upgrade hands it over, so the field names are fixed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Health {
    state: State,
    /// The current runs, of which at most one is not zero. Thresholds are at most 100.
    passes: u8,
    failures: u8,
    /// The end of the detecting period; it has no meaning in the other states.
    detecting_until_ns: u64,
}

impl Health {
    pub fn new(check: Option<&Check>, now: Duration) -> Self {
        match check {
            None => Self::entering(State::Disabled),
            Some(check) if check.initial == Initial::Healthy => Self::entering(State::Healthy),
            Some(check) => Self::detecting(check, now),
        }
    }

    fn entering(state: State) -> Self {
        Self {
            state,
            passes: 0,
            failures: 0,
            detecting_until_ns: 0,
        }
    }

    fn detecting(check: &Check, now: Duration) -> Self {
        let period = match check.initial {
            Initial::FirstProbe => Duration::ZERO,
            _ => check.interval.saturating_mul(check.healthy_threshold),
        };
        let until = now.saturating_add(period).as_nanos();
        Self {
            detecting_until_ns: u64::try_from(until).unwrap_or(u64::MAX),
            ..Self::entering(State::Detecting)
        }
    }

    pub fn state(&self) -> State {
        self.state
    }

    /// While detecting, the end of the period. It may be past, if the results do not decide yet.
    pub fn detecting_until(&self) -> Option<Duration> {
        (self.state == State::Detecting).then(|| Duration::from_nanos(self.detecting_until_ns))
    }

    /// Counts one result, and returns the new state if it changed.
    pub fn record(&mut self, check: &Check, passed: bool, now: Duration) -> Option<State> {
        (self.passes, self.failures) = if passed {
            (self.passes.saturating_add(1), 0)
        } else {
            (0, self.failures.saturating_add(1))
        };
        self.settle(check, now)
    }

    /// Takes a state at once, whatever the thresholds. Returns it if it is a new one.
    pub fn enter(&mut self, state: State) -> Option<State> {
        let before = std::mem::replace(self, Self::entering(state)).state;
        (before != state).then_some(state)
    }

    /// Applies the counts at `now`: the end of the detecting period needs no further result.
    pub fn settle(&mut self, check: &Check, now: Duration) -> Option<State> {
        let has_passed = u32::from(self.passes) >= check.healthy_threshold;
        let failed = u32::from(self.failures) >= check.unhealthy_threshold;
        let period_over = self.detecting_until().is_some_and(|until| now >= until);
        let first_decides = check.initial == Initial::FirstProbe;
        self.state = match self.state {
            State::Detecting if first_decides && self.passes > 0 => State::Healthy,
            State::Detecting if period_over && has_passed => State::Healthy,
            State::Detecting if period_over && self.failures > 0 => State::Unhealthy,
            State::Healthy if failed => State::Unhealthy,
            State::Unhealthy if has_passed => State::Healthy,
            _ => return None,
        };
        Some(self.state)
    }

    /// Keeps the health and resets the counts. Returns the new state if it changed.
    pub fn check_changed(&mut self, check: Option<&Check>, now: Duration) -> Option<State> {
        let before = self.state;
        *self = match (check, before) {
            (None, _) => Self::entering(State::Disabled),
            // It was getting traffic, and a reload must not stop that.
            (Some(_), State::Disabled) => Self::entering(State::Healthy),
            // With its counts gone it needs a whole period, of the new length.
            (Some(check), State::Detecting) => Self::detecting(check, now),
            (Some(_), state) => Self::entering(state),
        };
        (self.state != before).then_some(self.state)
    }
}

#[cfg(test)]
mod tests;
