//! Logs a pool's start as one line, however many servers it has.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use tracing::info;

use super::member::Member;

/// Servers that start out unhealthy and still get a line, which gives the reason.
const MOST_FAILURES: u32 = 3;

/// Used under the pool's lock.
#[derive(Default)]
pub struct StartLog {
    is_over: AtomicBool,
    failures: AtomicU32,
}

impl StartLog {
    /// Whether the pool's line stands for a server's first verdict.
    pub fn covers(&self, is_failure: bool) -> bool {
        !self.is_over.load(Relaxed)
            && (!is_failure || self.failures.fetch_add(1, Relaxed) >= MOST_FAILURES)
    }

    /// Writes the line once every server has its first verdict.
    pub fn finish(&self, pool: &str, listed: &[Member]) {
        if self.is_over.load(Relaxed) || listed.iter().any(Member::is_detecting) {
            return;
        }
        self.is_over.store(true, Relaxed);
        let usable = listed.iter().filter(|it| it.is_ready()).count();
        let unhealthy = listed.iter().filter(|it| !it.is_up()).count();
        // Operators search their logs for this word, so a good start must not have it.
        let unhealthy = (unhealthy > 0).then_some(unhealthy);
        info!(%pool, servers = listed.len(), usable, unhealthy, "pool started");
    }
}
