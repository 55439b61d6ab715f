//! Changes of state, told to the log and to whoever listens.

use std::sync::{Arc, OnceLock};

use tokio::sync::{broadcast, watch};
use tracing::{info, warn};

use super::notices::Notices;
use crate::{breaker, health};

/// How far a listener may fall behind before it misses events.
const BACKLOG: usize = 4096;

#[derive(Debug)]
pub struct Event {
    pub time: jiff::Timestamp,
    /// `health`, `circuit`, `fail_open`, `weight`, `drained` or `server`.
    pub kind: &'static str,
    pub pool: Arc<str>,
    pub server: Option<Arc<str>>,
    pub state: String,
    pub reason: String,
}

/// What all pools of a process share.
pub struct EventBus {
    pub(super) workers: usize,
    pub events: broadcast::Sender<Arc<Event>>,
    /// Signalled whenever some pool publishes a table.
    pub tables: watch::Sender<()>,
    /// Set in a process that an upgrade started.
    pub to_old_processes: OnceLock<Notices>,
}

impl EventBus {
    pub fn new(workers: usize) -> Self {
        Self {
            workers,
            events: broadcast::Sender::new(BACKLOG),
            tables: watch::Sender::new(()),
            to_old_processes: OnceLock::new(),
        }
    }

    pub(super) fn tell(
        &self,
        kind: &'static str,
        pool: &Arc<str>,
        server: Option<&Arc<str>>,
        state: &str,
        reason: &str,
    ) {
        if self.events.receiver_count() > 0 {
            let _ = self.events.send(Arc::new(Event {
                time: jiff::Timestamp::now(),
                kind,
                pool: pool.clone(),
                server: server.cloned(),
                state: state.into(),
                reason: reason.into(),
            }));
        }
    }

    pub(super) fn health(
        &self,
        pool: &Arc<str>,
        server: &Arc<str>,
        to: health::State,
        reason: &str,
    ) {
        if to == health::State::Unhealthy {
            warn!(%pool, %server, reason, "server unhealthy");
        } else {
            info!(%pool, %server, reason, "server {}", to.name());
        }
        self.tell("health", pool, Some(server), to.name(), reason);
    }

    /// Unhealthy, but by design: a replica in a pool of primaries, or the other way round.
    pub(super) fn other_role(&self, pool: &Arc<str>, server: &Arc<str>, reason: &str) {
        info!(%pool, %server, reason, "server unhealthy");
        self.tell("health", pool, Some(server), "unhealthy", reason);
    }

    pub(super) fn drained(&self, pool: &Arc<str>, server: &Arc<str>, drained: bool, by: &str) {
        let verb = if drained { "drained" } else { "enabled" };
        info!(%pool, %server, "server {verb} by {by}");
        let reason = format!("set by {by}");
        self.tell("drained", pool, Some(server), &drained.to_string(), &reason);
    }

    pub fn tell_old_processes(&self, notice: &impl serde::Serialize) {
        if let Some(Err(error)) = self.to_old_processes.get().map(|it| it.write(notice)) {
            warn!(%error, "old processes may keep connections that should end");
        }
    }

    pub(super) fn circuit(&self, pool: &Arc<str>, server: &Arc<str>, change: &breaker::Change) {
        let (state, reason) = (change.state.name(), change.reason.as_str());
        if matches!(
            change.state,
            breaker::State::Open | breaker::State::ForcedOpen
        ) {
            warn!(%pool, %server, reason, "circuit {state}");
        } else {
            info!(%pool, %server, reason, "circuit {state}");
        }
        self.tell("circuit", pool, Some(server), state, reason);
    }

    pub(super) fn fail_open(&self, pool: &Arc<str>, on: bool) {
        let reason = if on {
            let reason = "no server is healthy, so the unhealthy ones get traffic";
            warn!(%pool, reason, "pool failing open");
            reason
        } else {
            let reason = "unhealthy servers get no traffic again";
            info!(%pool, reason, "pool no longer failing open");
            reason
        };
        self.tell("fail_open", pool, None, &on.to_string(), reason);
    }
}
