//! A circuit as it is handed over in an upgrade, or kept in the state file.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::State;
use crate::clock::Shift;

/// Every later release reads this: fields may be added, never renamed or given a new meaning.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Saved {
    /// A state's name. One that this release does not know reads as `closed`.
    pub(super) state: String,
    pub(super) reason: String,
    /// When an open circuit opened, on the monotonic clock.
    pub(super) opened_ms: u64,
    pub(super) reopenings: u32,
    pub(super) failures_in_a_row: u32,
}

impl Saved {
    /// Unless the state is `recent`, only what an operator has set is kept.
    pub fn after_restart(mut self, recent: Option<Shift>) -> Option<Self> {
        let Some(shift) = recent else {
            let set_by_operator = [State::ForcedOpen, State::Disabled].map(State::name);
            return set_by_operator.contains(&&*self.state).then_some(self);
        };
        self.opened_ms = shift
            .apply(Duration::from_millis(self.opened_ms))
            .as_millis() as u64;
        Some(self)
    }
}
