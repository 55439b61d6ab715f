//! Certificates from an ACME authority. They belong to the process and are looked up at each
//! handshake, so a renewal reaches every listener without a reload.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::{Arc, LazyLock},
};

use arc_swap::ArcSwap;
use rustls::sign::CertifiedKey;

use super::{identity::Identity, warnings::Validity};
use crate::config;

static BY_NAME: LazyLock<ArcSwap<HashMap<String, Issued>>> = LazyLock::new(ArcSwap::default);

#[derive(Clone)]
pub struct Issued {
    pub key: Arc<CertifiedKey>,
    pub validity: Validity,
    pub file: PathBuf,
}

impl Issued {
    /// `file` holds the chain and its key.
    pub fn load(file: &Path, name: &str) -> Result<Self, String> {
        let (chain, key) = (file.to_owned(), None);
        let identity = Identity::load(&config::Identity { chain, key })?;
        if !identity.names.iter().any(|listed| listed == name) {
            return Err(format!("{} is not for {name}", file.display()));
        }
        Ok(Self {
            key: identity.key,
            validity: identity.validity,
            file: file.to_owned(),
        })
    }

    /// From now on these are served, and no others.
    pub fn serve(by_name: HashMap<String, Self>) {
        BY_NAME.store(Arc::new(by_name));
    }

    pub(super) fn find(name: &str) -> Option<(Arc<CertifiedKey>, Validity)> {
        let all = BY_NAME.load();
        all.get(name).map(|it| (it.key.clone(), it.validity))
    }
}
