//! What the rules are made from, and the names of their parts.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use super::slots::{Row, Target};
use crate::{
    balance,
    config::{Check, ListenAddress, Listener, Protocol},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const ALL: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(ip: IpAddr) -> Self {
        if ip.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    pub fn is_used_by(self, listener: &Listener) -> bool {
        listener.address.iter().any(|at| Self::of(at.ip) == self)
    }

    pub fn digit(self) -> u8 {
        [4, 6][self as usize]
    }

    pub fn header(self) -> &'static str {
        ["ip", "ip6"][self as usize]
    }
}

/// What the rules need to know of a listener.
pub struct View<'a> {
    pub id: &'a str,
    pub listener: &'a Listener,
    /// Its pool's.
    pub check: Option<&'a Check>,
    /// By [`Family`].
    pub rows: [&'a Row; 2],
    /// The servers that may have flows.
    pub servers: BTreeSet<Target>,
    /// Of the servers that have their own.
    pub check_ports: BTreeMap<Target, u16>,
}

/// How the names of a listener's chains and counters begin. Only ASCII letters and digits of the
/// user's text get in; the hash tells apart the names that this makes alike.
pub fn id(name: &str, protocol: Protocol) -> String {
    let plain = name.chars().filter(char::is_ascii_alphanumeric);
    let plain: String = plain.take(24).collect();
    let hash = balance::key(name.as_bytes()) >> 16;
    format!("{}_{plain}_{hash:012x}", protocol.name())
}

/// The set that counts the new flows to a server.
pub fn set_name(id: &str, server: Target) -> String {
    let kind = server.port.map_or("hosts", |_| "servers");
    format!("{id}_{kind}{}", Family::of(server.ip).digit())
}

/// The map from a slot to its server.
pub fn map_name(id: &str, with_port: bool, family: Family) -> String {
    let kind = if with_port { "slots" } else { "portless" };
    format!("{id}_{kind}{}", family.digit())
}

pub fn ports(at: &ListenAddress) -> String {
    match (at.ports.start(), at.ports.end()) {
        (first, last) if first == last => first.to_string(),
        (first, last) => format!("{first}-{last}"),
    }
}
