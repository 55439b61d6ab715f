//! What a configuration asks of ACME.

use std::collections::BTreeMap;

use super::{schedule::Method, storage::Storage};
use crate::{
    config::{Acme, Config, PoolTls, Protocol},
    tls::Connector,
};

pub struct Plan {
    pub(super) settings: Acme,
    /// Each with the listeners that serve it.
    pub(super) names: BTreeMap<String, Vec<String>>,
    /// The challenges that the listeners can respond to.
    pub(super) methods: &'static [Method],
    pub(super) storage: Storage,
    pub connector: Connector,
}

impl Plan {
    /// Reads `acme.ca`, and touches neither the storage nor the authority.
    pub fn read(config: &Config) -> Result<Option<Self>, String> {
        let mut names = BTreeMap::<_, Vec<_>>::new();
        for (listener, found) in &config.listeners {
            for name in found.tls.iter().flat_map(|tls| &tls.acme) {
                names
                    .entry(name.clone())
                    .or_default()
                    .push(listener.clone());
            }
        }
        let Some(settings) = config.acme.clone().filter(|_| !names.is_empty()) else {
            return Ok(None);
        };
        let connector = Connector::load(&PoolTls {
            ca: settings.ca.clone(),
            server_name: None,
            verify: true,
            require_close_notify: true,
            identity: None,
        });
        let has_http = (config.listeners.values()).any(|it| it.protocol == Protocol::Http);
        Ok(Some(Self {
            connector: connector.map_err(|error| error.replace("tls.ca", "acme.ca"))?,
            storage: Storage::new(&settings),
            methods: match has_http {
                true => &[Method::TlsAlpn, Method::Http],
                false => &[Method::TlsAlpn],
            },
            settings,
            names,
        }))
    }

    pub fn create_storage(&self) -> Result<(), String> {
        (self.storage.create()).map_err(|error| format!("acme.storage: {error}"))
    }

    /// Whether a job that began under `self` may end under `other`.
    pub(super) fn asks_the_same(&self, other: &Self) -> bool {
        (&self.settings, &self.names, self.methods)
            == (&other.settings, &other.names, other.methods)
    }
}
