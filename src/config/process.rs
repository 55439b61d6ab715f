//! `[admin]`, `[log]` and `[dns]`: the settings of the process as a whole.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use super::{
    address::socket_address,
    print::{Printed, prints},
    read::walk::{Read, Value},
    section::{Section, read_empty, section},
    shape::{Keys, Shape, Shape::*, TEXTS},
    words::{Word as _, words},
};

pub(super) const ADMIN: Shape = Table(
    Keys(&[Admin::KEYS]),
    r#"admin = { address = "127.0.0.1:9190" }"#,
);
pub(super) const LOG: Shape = Table(Keys(&[Log::KEYS]), r#"log = { level = "info" }"#);
pub(super) const DNS: Shape = Table(
    Keys(&[Dns::KEYS]),
    r#"dns = { nameservers = ["127.0.0.1:53"] }"#,
);

section! {
    pub struct Admin {
        /// IP:PORT to serve on, or "none".
        address: Option<SocketAddr> = r#""127.0.0.1:9190""#, Text,
            read |table, _| Some(table.value("address")?.parse(admin_address).flatten()),
            print |admin, _| admin.address.map_or("none".into(), |address| address.to_string());
        /// Path of the API's Unix socket. By default a private one, which the commands find.
        socket: Option<PathBuf> = Unset, Text;
        /// File that holds the bearer token for the API over TCP.
        token_file: Option<PathBuf> = Unset, Text;
        /// Lets other hosts read the page and the API without the token.
        public_status: bool = "false", Flag;
    }
}

section! {
    pub struct Log {
        /// The least severe events that are logged.
        level: LogLevel = r#""info""#, Word(LogLevel::WORDS);
        /// The form of events on standard error.
        format: LogFormat = r#""text""#, Word(LogFormat::WORDS);
        /// A path or "stdout": one JSON line for each request, connection or UDP session.
        access: Option<AccessLog> = Unset, Text;
    }
}

section! {
    pub struct Dns {
        /// Nameservers as IP:PORT. By default, the system's.
        nameservers: Vec<SocketAddr> = Unset, TEXTS,
            read |table, _| Some(table.parse_items("nameservers", |text| socket_address(text, Some(53))));
        /// Time between look-ups. By default, the record's TTL.
        refresh: Option<Duration> = Unset, Time(10);
        /// How long an address that left a DNS response is still probed and keeps its health.
        hold: Duration = r#""2m""#, Time(0);
    }
}

words! {
    pub enum LogLevel { Error, Warn, Info, Debug, Trace }
    pub enum LogFormat { Text, Json }
}

#[derive(Clone, Debug, PartialEq)]
pub enum AccessLog {
    Stdout,
    File(PathBuf),
}

impl Default for Dns {
    fn default() -> Self {
        read_empty(&DNS, |table| Self::read_keys(table, &()))
    }
}

fn admin_address(text: &str) -> Result<Option<SocketAddr>, String> {
    match text.eq_ignore_ascii_case("none") {
        true => Ok(None),
        false if ["off", "false", "no", ""].contains(&text) => Err(format!(
            "{text:?} is not an IP address and port; write \"none\" to turn it off"
        )),
        false => socket_address(text, None).map(Some),
    }
}

impl Read for AccessLog {
    fn read(value: Value) -> Option<Self> {
        let text = value.raw().as_str().unwrap_or_default();
        match text.trim().eq_ignore_ascii_case("stdout") {
            true => Some(Self::Stdout),
            false => value.read().map(Self::File),
        }
    }
}

prints! {
    Admin, Log, Dns => |section| Printed::Table(section.lines(&()));
    AccessLog => |log| match log {
        AccessLog::Stdout => Printed::text("stdout"),
        AccessLog::File(path) => Printed::text(&path.to_string_lossy()),
    };
}
