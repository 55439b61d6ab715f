//! Opening a probe's socket, and telling this host's temporary errors from permanent ones.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6},
    num::NonZeroU32,
    os::fd::AsFd,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use rustix::net::sockopt;
use socket2::{Domain, Protocol, Socket, Type};

use super::verdict::{Step, Verdict};
use crate::{config::Zone, net};

/// Holds the packets of some thousand probes, such as those to neighbours that do not answer ARP.
const SHARED_BUFFER: usize = 8 << 20;

/// The `SO_PRIORITY` of probes, by which kernel forwarding lets them bypass its rules. Only a
/// privileged process can set it, and queueing disciplines treat it as ordinary traffic.
pub const PROBE_PRIORITY: u32 = 0x6b65_0000;

static MARK_PROBES: AtomicBool = AtomicBool::new(false);

/// Gives probes [`PROBE_PRIORITY`] from now on. Until then they save the system call.
pub fn mark_probes() {
    MARK_PROBES.store(true, Relaxed);
}

/// Which probes can share a socket: those of one address family, `source` and zone.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Origin {
    pub ipv6: bool,
    pub source: Option<IpAddr>,
    /// The index of a link-local server's interface, to which the socket is bound.
    pub interface: Option<NonZeroU32>,
}

impl Origin {
    pub fn toward(ip: IpAddr, source: Option<IpAddr>) -> Self {
        let ipv6 = ip.is_ipv6();
        Self {
            ipv6,
            source,
            interface: None,
        }
    }

    /// Whether its interface has been removed, so that a shared socket is of no more use.
    pub fn is_stale(self) -> bool {
        let zone = self
            .interface
            .and_then(|index| index.to_string().parse::<Zone>().ok());
        zone.is_some_and(|zone| {
            zone.index()
                .is_err_and(|error| error.raw_os_error() == Some(libc::ENODEV))
        })
    }

    /// Binding to a link-local source may have done this already, and only root may do it twice.
    pub fn bind_interface(self, socket: &Socket) -> io::Result<()> {
        match self.interface.is_some() && socket.device_index_v6()?.is_none() {
            true => socket.bind_device_by_index_v6(self.interface),
            false => Ok(()),
        }
    }

    pub fn any_port(self) -> SocketAddr {
        let any = if self.ipv6 {
            Ipv6Addr::UNSPECIFIED.into()
        } else {
            Ipv4Addr::UNSPECIFIED.into()
        };
        match (self.source.unwrap_or(any), self.interface) {
            (IpAddr::V6(ip), Some(index)) => SocketAddrV6::new(ip, 0, 0, index.get()).into(),
            (ip, _) => SocketAddr::new(ip, 0),
        }
    }

    /// A non-blocking socket, bound to the source if there is one.
    pub fn open(self, kind: Type, protocol: Option<Protocol>) -> Step<Socket> {
        let domain = Domain::for_address(self.any_port());
        let socket = Socket::new(domain, kind.nonblocking(), protocol);
        let socket = socket.map_err(|error| self.setup_error(error))?;
        // A raw socket is shared, and may be older than the first listener that the kernel forwards.
        if MARK_PROBES.load(Relaxed) || kind == Type::RAW {
            let _ = socket.set_priority(PROBE_PRIORITY);
        }
        self.bind_interface(&socket)?;
        if self.source.is_some() {
            if kind == Type::STREAM {
                net::defer_port(socket.as_fd())?;
            }
            let bound = socket.bind(&self.any_port().into());
            bound.map_err(|error| self.setup_error(error))?;
        }
        Ok(socket)
    }

    /// These errors do not pass by themselves, so they fail the probe and the operator sees why.
    pub fn setup_error(self, error: io::Error) -> Verdict {
        match (error.raw_os_error(), self.source) {
            (Some(libc::EADDRNOTAVAIL), Some(source)) => Verdict::fail(format!(
                "check.source {source} is not an address of this host"
            )),
            (Some(libc::EAFNOSUPPORT), _) => Verdict::fail("this host has no IPv6"),
            _ => error.into(),
        }
    }

    /// A UDP socket connected to `peer`. That sends nothing, but it finds the route.
    pub fn route(self, peer: SocketAddr) -> Step<Socket> {
        let socket = self.open(Type::DGRAM, None)?;
        match socket.connect(&peer.into()) {
            Err(error) if error.raw_os_error() == Some(libc::EADDRNOTAVAIL) => Err(Verdict::fail(
                "this host has no address from which to reach the server",
            )),
            connected => Ok(connected.map(|()| socket)?),
        }
    }

    /// `EADDRNOTAVAIL` means either that no port is free, which passes, or that no address fits.
    pub fn send_error(self, peer: SocketAddr, error: io::Error) -> Verdict {
        if error.raw_os_error() == Some(libc::EADDRNOTAVAIL)
            && let Err(lasting) = self.route(peer)
        {
            return lasting;
        }
        error.into()
    }
}

/// Gives a socket that many probes share as much room as this process may ask for.
pub fn grow_buffers(socket: impl AsFd) {
    let _ = sockopt::set_socket_recv_buffer_size_force(&socket, SHARED_BUFFER)
        .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, SHARED_BUFFER));
    let _ = sockopt::set_socket_send_buffer_size_force(&socket, SHARED_BUFFER)
        .or_else(|_| sockopt::set_socket_send_buffer_size(&socket, SHARED_BUFFER));
}

pub fn may_ping() -> bool {
    may_open(Type::DGRAM, Protocol::ICMPV4) || may_open(Type::RAW, Protocol::ICMPV4)
}

pub fn may_open(kind: Type, protocol: Protocol) -> bool {
    let socket = Socket::new(Domain::IPV4, kind, Some(protocol));
    !socket.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
}
