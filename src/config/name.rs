//! The names of listeners, pools and servers, and references to pools.

use super::read::{hints, walk::Value};

/// The name of a listener, a pool or a server, which logs, labels and URLs all carry.
pub fn check_name(name: &str) -> Result<(), String> {
    let cause = if name.is_empty() || name.len() > 255 {
        "a name has 1 to 255 bytes"
    } else if name.contains(char::is_control) {
        "a name cannot hold control characters"
    } else if name.trim() != name {
        "a name cannot start or end with a space"
    } else if name == "." || name == ".." {
        "this name cannot be part of a URL in the API"
    } else {
        return Ok(());
    };
    Err(format!("{cause}; choose another"))
}

/// The pool that `value` names, or else the one that it probably means.
pub(super) fn pool_name(value: Value) -> Option<String> {
    known_pool(value.text()?.trim(), value)
}

/// The same for a name that is the key of `value`.
pub(super) fn known_pool(name: &str, value: Value) -> Option<String> {
    let pools = value.root().raw().get("pools");
    let pools = pools.and_then(|pools| pools.get_ref().as_table());
    if pools.is_some_and(|pools| pools.contains_key(name)) {
        return Some(name.into());
    }
    let mut meant = None;
    value.fail_with(false, || {
        let known = pools.into_iter().flat_map(|pools| pools.keys());
        let mut known: Vec<&str> = known.map(|name| &**name.get_ref()).collect();
        known.sort_unstable();
        meant = hints::closest(name, known.iter().copied());
        let fix = match (meant, known.len()) {
            (Some(meant), _) => format!("did you mean {meant:?}?"),
            (None, 1..=8) => format!("add [pools.{name}], or use {}", hints::choices(&known)),
            (None, _) => format!("add [pools.{name}]"),
        };
        format!("there is no pool {name:?}; {fix}")
    });
    meant.map(String::from)
}
