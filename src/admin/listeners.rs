//! Which pools the listeners use.

use std::collections::BTreeSet;

use crate::config::{Action, Listener};

/// The pools that a listener can send traffic to.
pub fn pools_of(listener: &Listener) -> BTreeSet<&str> {
    let routed = listener
        .routes
        .iter()
        .filter_map(|route| match &route.action {
            Action::Pool(pool) => Some(pool),
            Action::Redirect(_) => None,
        });
    listener
        .pool
        .iter()
        .chain(routed)
        .map(String::as_str)
        .collect()
}
