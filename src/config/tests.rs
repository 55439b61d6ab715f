mod errors;
mod files;
mod manual;
mod round_trip;
mod routes;
mod sockets;
mod values;

use std::path::Path;

use super::*;

fn read(text: &str) -> Result<Config, Error> {
    parse(text, Path::new("/etc/lb/lb.toml"))
}

#[track_caller]
fn sound(text: &str) -> Config {
    read(text).unwrap_or_else(|error| panic!("{text}\n{error}"))
}

/// A listener `l` and its pool `p`, each with further lines. Keys that these set are left out.
fn file(protocol: &str, listener: &str, pool: &str) -> String {
    let unless_set = |lines: &str, key: &str, value: &str| match lines
        .lines()
        .take_while(|line| !line.starts_with('['))
        .any(|line| line.starts_with(&format!("{key} =")))
    {
        true => String::new(),
        false => format!("{key} = {value}\n"),
    };
    format!(
        "[listeners.l]\nprotocol = {protocol:?}\n{}{}{listener}\n[pools.p]\n{}{pool}\n",
        unless_set(listener, "address", "'127.0.0.1:80'"),
        unless_set(listener, "pool", "'p'"),
        unless_set(pool, "servers", "'127.0.0.1:81'"),
    )
}
