//! The time that the rules are handed.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// Time since boot, so a stored reading still holds in the process that an upgrade starts.
pub fn now() -> Duration {
    let time = clock_gettime(ClockId::Monotonic);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// A reading as an instant for tokio's timers, at most a year away so that it cannot overflow.
pub fn instant(at: Duration) -> tokio::time::Instant {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    tokio::time::Instant::now() + at.saturating_sub(now()).min(YEAR)
}

/// Carries past readings over from the monotonic clock of another boot or host.
#[derive(Clone, Copy)]
pub struct Shift {
    theirs: Duration,
    ours: Duration,
}

impl Shift {
    /// What each clock reads now.
    pub fn new(theirs: Duration, ours: Duration) -> Self {
        Self { theirs, ours }
    }

    /// The result is never in the future, nor before this boot.
    pub fn apply(self, reading: Duration) -> Duration {
        self.ours
            .saturating_sub(self.theirs.saturating_sub(reading))
    }
}
