//! The sockets that a configuration needs, and what each is for.

use std::{net::SocketAddr, path::PathBuf};

use serde::{Deserialize, Serialize};

use crate::{
    config::{Config, Forwarding, Listener, Protocol},
    net::{listen::Transport, quic::Key},
};

/// A range of more ports than this has one socket for each, not one for each worker.
const MOST_SHARED_PORTS: usize = 16;

/// What a socket is for. An upgrade hands these over, so later releases must read them.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    Listener(Transport, SocketAddr),
    AdminTcp(SocketAddr),
    AdminPath(PathBuf),
    AdminPrivate,
    /// For HTTP/3. The sockets of an address keep their order.
    Quic(SocketAddr),
    /// The sending end of a relay: see [`crate::net::quic`].
    QuicRelay(SocketAddr, Key),
}

impl Purpose {
    pub fn inet(&self) -> Option<(Transport, SocketAddr)> {
        match *self {
            Self::Listener(transport, address) => Some((transport, address)),
            Self::AdminTcp(address) => Some((Transport::Tcp, address)),
            Self::Quic(address) => Some((Transport::Udp, address)),
            Self::AdminPath(_) | Self::AdminPrivate | Self::QuicRelay(..) => None,
        }
    }

    /// The address family and the port of a UDP socket, and whether it is for HTTP/3.
    pub fn udp_port(&self) -> Option<(bool, u16, bool)> {
        let (_, address) = self.inet().filter(|inet| inet.0 == Transport::Udp)?;
        Some((
            address.is_ipv4(),
            address.port(),
            matches!(self, Self::Quic(_)),
        ))
    }
}

pub struct Want {
    pub purpose: Purpose,
    pub count: usize,
    pub key: String,
}

pub fn unix_purpose(config: &Config) -> Purpose {
    config
        .admin
        .socket
        .clone()
        .map_or(Purpose::AdminPrivate, Purpose::AdminPath)
}

/// Each with whether every worker has a socket of its own for it.
pub fn addresses(listener: &Listener) -> impl Iterator<Item = (Purpose, SocketAddr, bool)> {
    let transport = if listener.protocol == Protocol::Udp {
        Transport::Udp
    } else {
        Transport::Tcp
    };
    let ranges = listener
        .address
        .iter()
        .filter(|_| listener.forwarding == Forwarding::Proxy);
    ranges.flat_map(move |range| {
        let shared = range.ports.len() <= MOST_SHARED_PORTS;
        range.ports.clone().flat_map(move |port| {
            let address = SocketAddr::new(range.ip, port);
            let quic = listener.http3.then_some(Purpose::Quic(address));
            let purposes = [Purpose::Listener(transport, address)]
                .into_iter()
                .chain(quic);
            purposes.map(move |purpose| (purpose, address, shared))
        })
    })
}

pub fn wants(config: &Config) -> Vec<Want> {
    let mut wants = Vec::new();
    for (name, listener) in &config.listeners {
        wants.extend(addresses(listener).map(|(purpose, _, shared)| Want {
            count: if shared { config.workers } else { 1 },
            key: match purpose {
                Purpose::Quic(_) => format!("listeners.{name}.http3"),
                _ => format!("listeners.{name}"),
            },
            purpose,
        }));
    }
    let admin = |purpose, key: &str| Want {
        purpose,
        count: 1,
        key: key.into(),
    };
    wants.extend(
        config
            .admin
            .address
            .map(|address| admin(Purpose::AdminTcp(address), "admin.address")),
    );
    // Last, as it may leave a file behind.
    wants.push(admin(unix_purpose(config), "admin.socket"));
    wants
}
