//! The API's responses, as far as the commands read them. An older process lacks some fields.

use serde::Deserialize;

#[derive(Deserialize)]
pub struct Pool {
    pub name: String,
    pub fail_open: bool,
    pub servers: Vec<Server>,
    #[serde(default)]
    pub queued: u64,
    #[serde(default)]
    pub queue_timeouts: u64,
    #[serde(default)]
    pub queue_overflows: u64,
    #[serde(default)]
    pub replaced: Vec<String>,
    #[serde(default)]
    pub unresolved: Vec<Unresolved>,
}

#[derive(Deserialize)]
pub struct Server {
    pub name: String,
    pub address: String,
    pub weight: u32,
    pub health: String,
    pub circuit: Option<String>,
    pub drained: bool,
    pub active: u64,
    pub reason: Option<String>,
    pub since: Option<String>,
    pub share: Option<f64>,
    #[serde(default)]
    pub standby: bool,
}

#[derive(Deserialize)]
pub struct Unresolved {
    pub name: String,
    pub reason: String,
}

impl Server {
    /// A half-open circuit counts, since only traffic can close it. Failing open does not.
    pub fn is_usable(&self) -> bool {
        let takes_calls = self.standby || self.share.is_some_and(|share| share > 0.0);
        self.reason.is_none() || (takes_calls && self.health != "unhealthy")
    }

    /// It gets no traffic, or would get none if its pool were not failing open.
    pub fn is_out(&self) -> bool {
        self.standby || self.reason.is_some()
    }
}
