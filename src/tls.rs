//! Certificates and TLS settings, toward clients and toward servers.

mod acceptor;
mod binary;
mod blocks;
mod cause;
mod chain;
mod challenge;
mod choose;
mod connector;
mod folder;
mod identity;
mod invalid_name;
mod issued;
mod names;
mod p384;
mod p521;
mod pem;
mod provider;
mod refusal;
mod resume;
mod signature;
pub mod sni;
mod subject;
#[cfg(test)]
mod tests;
mod ticket_keys;
mod trust;
mod verifier;
mod warnings;

use std::path::PathBuf;

use crate::config::{Config, Identity};

pub use {
    acceptor::Acceptor,
    cause::{client_failure, server_failure},
    challenge::Challenge,
    connector::{Alpn, Connector},
    folder::files_in,
    invalid_name::{ChangedHello, Opening},
    issued::Issued,
    resume::{restore_ticket_keys, save_ticket_keys},
    subject::subject,
    ticket_keys::SavedKeys,
    warnings::{Validity, Warnings, unix_now},
};

/// Every certificate, key and CA file or folder, sorted, each once.
pub fn files(config: &Config) -> Vec<PathBuf> {
    fn both(identity: &Identity) -> impl Iterator<Item = &PathBuf> {
        std::iter::once(&identity.chain).chain(&identity.key)
    }
    let mut files = Vec::new();
    for tls in config.listeners.values().flat_map(|listener| &listener.tls) {
        files.extend(tls.certificates.iter().flat_map(both).chain(&tls.client_ca));
    }
    let checks = config
        .pools
        .values()
        .filter_map(|pool| pool.check.as_ref()?.kind.database()?.tls.as_ref());
    for tls in config
        .pools
        .values()
        .flat_map(|pool| &pool.tls)
        .chain(checks)
    {
        files.extend(tls.identity.iter().flat_map(both).chain(&tls.ca));
    }
    files.extend(config.acme.iter().flat_map(|acme| &acme.ca));
    files.sort();
    files.dedup();
    files.into_iter().cloned().collect()
}
