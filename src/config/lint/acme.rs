//! An `[acme]` table that has nothing to do.

use crate::config::{file::Config, read::walk::Table};

pub fn lint(file: Table, config: &Config) {
    let mut all = config.listeners.values().flat_map(|listener| &listener.tls);
    if all.all(|tls| tls.acme.is_empty()) {
        file.warn_at(
            "acme",
            "no listener asks for a certificate; add tls.acme = [\"example.com\"] to one, or \
             remove this table",
        );
    }
}
