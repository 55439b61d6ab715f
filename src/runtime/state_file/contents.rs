//! The format of the state file, and what of it still holds at a start.
//!
//! It is one JSON object. Every later release reads it: fields may be added, and only a change of
//! meaning needs a new version. The file's modification time is when its writer was last alive.

use std::{collections::BTreeMap, time::Duration};

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{
    clock::{self, Shift},
    discovery, pool,
    runtime::overrides::ServerOverrides,
};

const VERSION: u32 = 1;
/// A minute, and the second that may pass between two signs of life.
const RECENT: SignedDuration = SignedDuration::from_secs(61);
/// A file server's clock, or ours before NTP has set it, may be off by this much.
const SKEW: SignedDuration = SignedDuration::from_secs(5);

#[derive(Serialize, Deserialize)]
pub struct Contents {
    version: u32,
    /// One moment on the wall clock and on the monotonic one, which all other times are on.
    written_at_ms: i64,
    monotonic: Duration,
    pub pools: BTreeMap<String, pool::Saved>,
    #[serde(default)]
    pub names: discovery::Saved,
    #[serde(default)]
    #[serde(rename = "roster")]
    pub overrides: ServerOverrides,
}

impl Contents {
    pub fn new(
        pools: BTreeMap<String, pool::Saved>,
        names: discovery::Saved,
        overrides: ServerOverrides,
    ) -> Self {
        Self {
            version: VERSION,
            written_at_ms: Timestamp::now().as_millisecond(),
            monotonic: clock::now(),
            pools,
            names,
            overrides,
        }
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        // The parser's own message may quote the file, which may be some secret named by mistake.
        let damaged = |error: serde_json::Error| match error.is_eof() {
            true => "it is empty or cut short".to_string(),
            false => format!(
                "it is not the JSON that evenkeel writes (line {}, column {})",
                error.line(),
                error.column()
            ),
        };
        let Versioned { version } = serde_json::from_slice(bytes).map_err(damaged)?;
        if version > VERSION {
            return Err(format!(
                "it has version {version}, and this release reads up to {VERSION}"
            ));
        }
        serde_json::from_slice(bytes).map_err(damaged)
    }

    /// Drops what no longer holds, and moves the rest to this boot's monotonic clock, which reads
    /// `now` at `time`. Says whether health, circuits and DNS results were kept.
    pub fn age(&mut self, last_alive: Timestamp, time: Timestamp, now: Duration) -> bool {
        let is_recent = (-SKEW..=RECENT).contains(&time.duration_since(last_alive));
        let passed = time.as_millisecond().saturating_sub(self.written_at_ms);
        let passed = Duration::from_millis(passed.try_into().unwrap_or(0));
        let shift = Shift::new(self.monotonic.saturating_add(passed), now);
        let recent = is_recent.then_some(shift);
        for pool in self.pools.values_mut() {
            pool.after_restart(recent);
        }
        self.names.after_restart(recent);
        is_recent
    }
}
