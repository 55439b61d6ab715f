//! How well a pool can serve, for a split to choose by.

use std::{sync::Arc, time::Duration};

use super::{server::Server, table::Table};

/// The greater is the better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fitness {
    NoServer,
    FailingOpen,
    Well,
}

impl Table {
    pub fn fitness(&self, now: Duration) -> Fitness {
        let admits = |server: &Arc<Server>| {
            let circuit = (self.settings.config.breaker.as_ref()).zip(server.circuit.get());
            circuit.is_none_or(|(breaker, circuit)| circuit.would_admit(breaker, now))
        };
        match self.tiers.iter().flat_map(|tier| &tier.servers).any(admits) {
            false => Fitness::NoServer,
            true if self.fail_open => Fitness::FailingOpen,
            true => Fitness::Well,
        }
    }

    /// Whether the server that a cookie names is among the usable ones.
    pub fn has_server(&self, sticky_key: u64) -> bool {
        (self.tiers.iter()).any(|tier| tier.places().contains_key(&sticky_key))
    }
}
