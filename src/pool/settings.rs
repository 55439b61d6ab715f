//! A pool's configuration, with its files read.

use std::sync::Arc;

use crate::{balance, config, tls};

pub struct Settings {
    pub config: Arc<config::Pool>,
    pub tls: Option<tls::Connector>,
    pub login: Login,
}

/// What a database check logs in with.
#[derive(Default)]
pub struct Login {
    pub password: Option<Vec<u8>>,
    /// From `check.tls`.
    pub tls: Option<tls::Connector>,
}

impl Settings {
    /// Whether both pools have the same effective check, so that one probe can serve both.
    pub fn probes_like(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.config, &other.config);
        Arc::ptr_eq(ours, theirs)
            || (ours.check == theirs.check
                && ours.tls == theirs.tls
                && ours.proxy_protocol == theirs.proxy_protocol
                && ours.http_version == theirs.http_version)
    }

    /// Whether both checks send the same request to the same port, whatever their timing.
    pub(super) fn asks_the_same_as(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|it| it.config.check.as_ref());
        ours.map(|check| (&check.kind, check.port)) == theirs.map(|check| (&check.kind, check.port))
    }
}

/// Stands for the addresses as the file writes them, in every process and release.
pub fn list_key(config: &config::Pool) -> u64 {
    let keys = config
        .servers
        .iter()
        .map(|it| balance::key(it.address.to_string().as_bytes()));
    keys.fold(0, u64::wrapping_add)
}
