//! A pool's configuration, with its files read.

use std::sync::Arc;

use crate::{config, tls};

pub struct Settings {
    pub config: Arc<config::Pool>,
    pub tls: Option<tls::Connector>,
}

impl Settings {
    /// Whether both checks send the same request to the same port, whatever their timing.
    pub(super) fn asks_the_same_as(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|it| it.config.check.as_ref());
        ours.map(|check| (&check.kind, check.port)) == theirs.map(|check| (&check.kind, check.port))
    }
}
