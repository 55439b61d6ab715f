//! Hands pending challenges to the listeners.

use std::{
    collections::BTreeMap,
    sync::{Mutex, PoisonError},
};

use tracing::error;

use super::schedule::{Challenge, Method};
use crate::{
    config::{Listener, Protocol},
    tls,
};

const PATH: &[u8] = b"/.well-known/acme-challenge/";

/// Key authorizations, by token.
static HTTP: Mutex<BTreeMap<Vec<u8>, String>> = Mutex::new(BTreeMap::new());

/// The body to respond with, if `target` asks for a pending HTTP-01 challenge.
pub fn http_response(listener: &Listener, target: &[u8]) -> Option<String> {
    let token = target.strip_prefix(PATH)?;
    (listener.protocol == Protocol::Http).then_some(())?;
    let pending = HTTP.lock().unwrap_or_else(PoisonError::into_inner);
    pending.get(token).cloned()
}

/// From now on these are responded to, each for its name, and no others.
pub fn serve<'a>(pending: impl Iterator<Item = (&'a str, &'a Challenge)>) {
    let (mut by_token, mut by_name) = (BTreeMap::new(), BTreeMap::new());
    for (name, challenge) in pending {
        let proof = &challenge.key_authorization;
        match challenge.method {
            Method::Http => drop(by_token.insert(challenge.token.clone().into(), proof.clone())),
            Method::TlsAlpn => match tls::Challenge::new(name, proof) {
                Ok(challenge) => drop(by_name.insert(name.into(), challenge)),
                Err(cause) => error!(name, %cause, "cannot make a challenge's certificate"),
            },
        }
    }
    *HTTP.lock().unwrap_or_else(PoisonError::into_inner) = by_token;
    tls::Challenge::serve(by_name);
}
