//! Which pools the listeners use.

use std::collections::BTreeSet;

use crate::config::Listener;

/// The pools that a listener can send traffic to, each once.
pub fn pools_of(listener: &Listener) -> BTreeSet<&str> {
    listener.pools().collect()
}
