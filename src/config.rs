//! Text to checked, typed values.

mod address;
mod check;
mod error;
mod fit;
mod flags;
mod keys;
mod listener;
mod pool;
mod print;
mod read;
mod schema;
#[cfg(test)]
mod tests;
mod text;
mod units;
mod words;

use std::{collections::BTreeMap, net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

pub use {
    check::*,
    error::Error,
    flags::from_flags,
    listener::*,
    pool::*,
    read::{check_name, load, parse},
    schema::schema,
    text::read_text,
    units::format_duration,
};

/// A whole file, with defaults filled in, paths absolute and every reference checked.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub workers: usize,
    pub drain_timeout: Duration,
    pub admin: Admin,
    pub log: Log,
    pub dns: Dns,
    pub listeners: BTreeMap<String, Arc<Listener>>,
    pub pools: BTreeMap<String, Arc<Pool>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Admin {
    pub address: Option<SocketAddr>,
    pub socket: Option<PathBuf>,
    pub token_file: Option<PathBuf>,
    pub public_status: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Log {
    pub level: LogLevel,
    pub format: LogFormat,
    pub access: Option<AccessLog>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Debug, PartialEq)]
pub enum AccessLog {
    Stdout,
    File(PathBuf),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Dns {
    /// Empty means the system's.
    pub nameservers: Vec<SocketAddr>,
    pub refresh: Option<Duration>,
    pub hold: Duration,
}
