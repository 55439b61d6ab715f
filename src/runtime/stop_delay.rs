//! The start of a stop: no longer ready, but still accepting until routers have noticed.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use sd_notify::NotifyState;
use tracing::info;

use super::{Runtime, notify};
use crate::config::format_duration;

/// For what follows the drain: removing kernel rules and writing out the logs.
const CLEANUP: Duration = Duration::from_secs(10);

impl Runtime {
    /// Takes in a stop signal, and says whether the process serves on for now.
    pub(super) fn delay_stop(&mut self) -> bool {
        if self.vitals.stopping.swap(true, Relaxed) {
            return false;
        }
        self.vitals.ready.store(false, Relaxed);
        let delay = self.config.stop_delay;
        // Otherwise a TimeoutStopSec below the file's timeouts would cut the drain short.
        let longest = delay + self.config.drain_timeout + CLEANUP;
        let extension = format!("EXTEND_TIMEOUT_USEC={}", longest.as_micros());
        notify(&[NotifyState::Stopping, NotifyState::Custom(&extension)]);
        if delay.is_zero() {
            return false;
        }
        info!(
            stop_delay = %format_duration(delay),
            "no longer ready, but still accepting; a second signal stops at once"
        );
        self.signals.put_off_stop(delay);
        true
    }
}
