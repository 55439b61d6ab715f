//! Listening sockets.

use std::{io, net::SocketAddr, os::fd::AsFd};

use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};

use super::{sys, tcp};

/// The kernel lowers both to its own maximums.
const BACKLOG: i32 = 65_535;
const UDP_BUFFER: usize = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    Tcp,
    Udp,
}

fn bind(transport: Transport, address: SocketAddr, shared: bool) -> io::Result<Socket> {
    let kind = match transport {
        Transport::Tcp => Type::STREAM,
        Transport::Udp => Type::DGRAM,
    };
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(transport == Transport::Tcp)?;
    socket.set_reuse_port(shared)?;
    if transport == Transport::Udp && address.ip().is_unspecified() {
        sys::report_destination(socket.as_fd(), address.is_ipv6())?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

/// Fails if the address is taken. A shared socket alone would quietly join another process's.
pub fn check_free(transport: Transport, address: SocketAddr) -> io::Result<()> {
    bind(transport, address, false).map(drop)
}

/// One of the sockets among which the kernel spreads an address's clients.
pub fn open(transport: Transport, address: SocketAddr) -> io::Result<Socket> {
    let socket = bind(transport, address, true)?;
    match transport {
        Transport::Tcp => {
            // Accepted connections inherit these, which saves calls on each.
            socket.set_tcp_nodelay(true)?;
            tcp::keep_alive(&socket)?;
            tcp::report_unread(&socket);
            socket.listen(BACKLOG)?;
        }
        Transport::Udp => {
            socket.set_recv_buffer_size(UDP_BUFFER)?;
            socket.set_send_buffer_size(UDP_BUFFER)?;
        }
    }
    Ok(socket)
}

/// What to do about a failure to listen on `address`.
pub fn advice(error: &io::Error, address: SocketAddr) -> String {
    match error.raw_os_error() {
        Some(libc::EADDRINUSE) => format!(
            "the port is in use; stop what holds it (`ss -lntup sport = :{}` shows that) or choose another",
            address.port()
        ),
        Some(libc::EACCES) => "permission denied; a low port needs root or CAP_NET_BIND_SERVICE \
             (`setcap cap_net_bind_service=+ep` on the binary), or choose a port from 1024"
            .into(),
        Some(libc::EADDRNOTAVAIL) => "this host does not have that address; choose one that it \
             has, or set the sysctl ip_nonlocal_bind"
            .into(),
        Some(libc::EMFILE) => {
            "too many open files; raise the limit (ulimit -n, LimitNOFILE)".into()
        }
        _ => error.to_string(),
    }
}
