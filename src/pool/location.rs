//! Where a server listens.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, SocketAddr},
};

use crate::{
    balance,
    config::{SocketPath, Zone},
    health::primary::Address,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Location {
    Ip {
        ip: IpAddr,
        /// The interface of a link-local address.
        zone: Option<Zone>,
        /// Without one, the server gets the port that the client called.
        port: Option<u16>,
    },
    Unix(SocketPath),
}

impl Location {
    pub fn new(ip: IpAddr, port: Option<u16>) -> Self {
        let zone = None;
        Self::Ip { ip, zone, port }
    }

    pub fn ip(&self) -> Option<IpAddr> {
        match self {
            Self::Ip { ip, .. } => Some(*ip),
            Self::Unix(_) => None,
        }
    }

    pub fn zone(&self) -> Option<&Zone> {
        match self {
            Self::Ip { zone, .. } => zone.as_ref(),
            Self::Unix(_) => None,
        }
    }

    pub fn port(&self) -> Option<u16> {
        match self {
            Self::Ip { port, .. } => *port,
            Self::Unix(_) => None,
        }
    }

    pub fn socket(&self) -> Option<&SocketPath> {
        match self {
            Self::Ip { .. } => None,
            Self::Unix(path) => Some(path),
        }
    }

    /// `None` for a Unix socket.
    pub(super) fn address(&self, called_port: u16) -> Option<SocketAddr> {
        let mut address = SocketAddr::new(self.ip()?, self.port().unwrap_or(called_port));
        if let (Some(zone), SocketAddr::V6(address)) = (self.zone(), &mut address) {
            // No interface has the last index, so connecting fails as with any missing route.
            address.set_scope_id(zone.index().unwrap_or(i32::MAX as u32));
        }
        Some(address)
    }

    pub(super) fn endpoint(&self) -> Address {
        let key = |text: String| balance::key(text.as_bytes());
        match self {
            Self::Ip { ip, zone, port } => {
                (*ip, *port, zone.as_ref().map(|it| key(it.to_string())))
            }
            Self::Unix(path) => (
                Ipv4Addr::UNSPECIFIED.into(),
                None,
                Some(key(path.to_string())),
            ),
        }
    }
}

/// As an operator would write it.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip { ip, zone, port } => match (zone, *port) {
                (None, Some(port)) => SocketAddr::new(*ip, port).fmt(f),
                (None, None) => ip.fmt(f),
                (Some(zone), Some(port)) => write!(f, "[{ip}%{zone}]:{port}"),
                (Some(zone), None) => write!(f, "{ip}%{zone}"),
            },
            Self::Unix(path) => path.fmt(f),
        }
    }
}
