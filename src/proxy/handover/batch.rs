//! Connections as they are handed over. Later releases must read these fields.
//!
//! A batch is a file in memory, and the connections' sockets in order, each client's before its
//! server's. For each connection the file has a line of JSON, then the bytes that are on their way
//! to the server, then those on their way to the client.

use std::{
    io::{self, Write},
    net::SocketAddr,
    num::NonZeroU32,
    os::fd::{OwnedFd, RawFd},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{net::descriptors::MAX_GROUP, pool::ServerKey, proxy::listener::Client};

/// Each has up to two sockets, and the file travels with them.
pub const MAX_CONNECTIONS: usize = (MAX_GROUP - 1) / 2;
/// A batch of this size takes no further connection.
const FULL_BYTES: usize = 4 << 20;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Saved {
    pub listener: String,
    pub protocol: String,
    pub client: SocketAddr,
    pub called: SocketAddr,
    pub port: u16,
    pub accepted: Duration,
    pub kind: Kind,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Http1(SavedHttp1),
    Tunnel(Box<SavedTunnel>),
}

/// Between two requests.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedHttp1 {
    pub since: Duration,
    pub is_request_due: bool,
    pub is_first: bool,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedTunnel {
    pub server: ServerKey,
    pub leased: Duration,
    pub last_moved: Duration,
    pub up: SavedFlow,
    pub down: SavedFlow,
    pub client_closed_first: Option<bool>,
    pub log: SavedLog,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedFlow {
    pub ended: bool,
    pub end_passed: bool,
}

/// What the access log will say of it.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedLog {
    pub client: SocketAddr,
    pub began: Duration,
    pub tries: u32,
    pub connect_micros: Option<NonZeroU32>,
    pub queued_millis: Option<NonZeroU32>,
    pub bytes_in: u64,
    pub bytes_out: u64,
    /// Further ones, such as those of the request that a WebSocket began with.
    pub fields: LogFields,
}

pub type LogFields = Map<String, Value>;

impl Saved {
    pub fn new(client: &Client, kind: Kind) -> Self {
        let routes = client.listener().routes();
        Self {
            listener: routes.shared.name.clone(),
            protocol: routes.config().protocol.name().into(),
            client: client.ends.client,
            called: client.ends.called,
            port: client.port,
            accepted: client.accepted,
            kind,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Line {
    connection: Saved,
    to_server: usize,
    to_client: usize,
}

#[derive(Default)]
pub struct Batch {
    pub bytes: Vec<u8>,
    /// Their connections keep them open until the verdict.
    pub sockets: Vec<RawFd>,
}

impl Batch {
    pub fn is_full(&self) -> bool {
        self.bytes.len() >= FULL_BYTES
    }

    /// `unsent` is for the server, and for the client.
    pub fn add(&mut self, saved: Saved, sockets: &[RawFd], unsent: [&[u8]; 2]) -> io::Result<()> {
        let line = serde_json::to_string(&Line {
            connection: saved,
            to_server: unsent[0].len(),
            to_client: unsent[1].len(),
        })?;
        writeln!(self.bytes, "{line}")?;
        (unsent.iter()).for_each(|bytes| self.bytes.extend_from_slice(bytes));
        self.sockets.extend(sockets);
        Ok(())
    }
}

/// One connection of a batch that has arrived.
pub struct Arrived<'a> {
    pub saved: Saved,
    pub client: OwnedFd,
    pub server: Option<OwnedFd>,
    pub unsent: [&'a [u8]; 2],
}

/// Gives `None` unless the bytes and the sockets make whole connections.
pub fn parse(mut bytes: &[u8], sockets: Vec<OwnedFd>) -> Option<Vec<Arrived<'_>>> {
    let (mut all, mut sockets) = (Vec::new(), sockets.into_iter());
    while !bytes.is_empty() {
        let (line, rest) = bytes.split_at(memchr::memchr(b'\n', bytes)? + 1);
        let line: Line = serde_json::from_slice(line).ok()?;
        let (to_server, rest) = rest.split_at_checked(line.to_server)?;
        let (to_client, rest) = rest.split_at_checked(line.to_client)?;
        bytes = rest;
        all.push(Arrived {
            client: sockets.next()?,
            server: match line.connection.kind {
                Kind::Http1(_) => None,
                Kind::Tunnel(_) => Some(sockets.next()?),
            },
            saved: line.connection,
            unsent: [to_server, to_client],
        });
    }
    sockets.next().is_none().then_some(all)
}
