//! One circuit per server, driven by real traffic.
//!
//! A call asks for a [`Permit`] and later reports its [`Outcome`]. There is no task and no timer:
//! whoever asks or looks hands in the time, and the circuit catches up.

mod circuit;
mod machine;
mod saved;
mod share;
#[cfg(test)]
mod tests;
mod window;

// The circuit and the share reach their locks through this name, so tests can swap in shuttle's.
use std::sync;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::Breaker;

pub use {circuit::Circuit, saved::Saved, share::Share};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Closed,
    Open,
    HalfOpen,
    ForcedOpen,
    Disabled,
}

impl State {
    pub const ALL: [State; 5] = [
        Self::Closed,
        Self::Open,
        Self::HalfOpen,
        Self::ForcedOpen,
        Self::Disabled,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Closed => "closed",
            Self::Open => "open",
            Self::HalfOpen => "half_open",
            Self::ForcedOpen => "forced_open",
            Self::Disabled => "disabled",
        }
    }
}

/// What an operator can do to a circuit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    ForcedOpen,
    Disabled,
    Reset,
}

/// How a call went, and how long it took.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Success(Duration),
    Failure(Duration),
    /// The client gave up after this long. That shows a slow call, but neither a good one nor a
    /// failure.
    Cancelled(Duration),
    /// Says nothing about the server, and frees a trial's slot.
    Neutral,
}

/// Permission for one call. It counts only while the circuit stays in the state that gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Permit {
    generation: u32,
    trial: u32,
}

/// A circuit's new state, with the rule and figures behind it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub state: State,
    pub reason: String,
}

/// The outcome of an HTTP call. A status on both lists is ignored.
pub fn judge_status(cfg: &Breaker, status: u16, took: Duration) -> Outcome {
    if cfg.ignore_status.contains(status) {
        Outcome::Neutral
    } else if cfg.failure_status.contains(status) {
        Outcome::Failure(took)
    } else {
        Outcome::Success(took)
    }
}
