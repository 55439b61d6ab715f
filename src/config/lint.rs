//! Warns of files that load but will not do what their author most likely meant.
//!
//! It runs only on a file with no errors, so a list in the `Config` lines up with that in the file.

mod acme;
mod alias;
mod check;
mod denial;
mod edits;
mod encoding;
mod listener;
mod loops;
mod paths;
mod pool;
mod rate_limit;
mod route;
mod unreachable;
mod variables;

use super::{file::Config, read::walk::Value, text::Latin1Bytes};

/// `guessed` is given for a file on this host, whose folders can then be looked at too.
pub fn run(root: Value, config: &Config, guessed: Option<&Latin1Bytes>) {
    let Some(file) = root.table() else { return };
    let tables = |key| {
        let entries = file.value(key).map(Value::entries).unwrap_or_default();
        entries
            .into_iter()
            .filter_map(|(name, value)| Some((name, value.table()?)))
    };
    paths::lint(file, config, guessed.is_some());
    acme::lint(file, config);
    for (name, table) in tables("listeners") {
        let found = &config.listeners[name];
        listener::lint(table, found);
        rate_limit::lint(table, found);
        edits::lint(table, found);
        denial::lint(table, found);
        alias::lint(table, found);
        unreachable::lint(table, found);
        route::lint(table, found);
    }
    let (usage, loops) = (config.usage(), loops::Loops::new(config));
    let silent_hosts = check::SilentHosts::new(config);
    for (name, table) in tables("pools") {
        let found = &config.pools[name];
        pool::lint(table, found);
        loops.lint(table, name, found);
        check::lint(table, found, &usage.get(name).copied().unwrap_or_default());
        silent_hosts.lint(table, found);
    }
    variables::environment(root);
    if let Some(guessed) = guessed.filter(|guessed| !guessed.is_empty()) {
        encoding::lint(root, guessed);
    }
}
