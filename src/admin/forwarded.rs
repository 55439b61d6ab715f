//! Recognises a connection that one of our own listeners forwarded to the admin
//! address. It comes from loopback, and a route or a `tcp` listener may leave no header that says so.

use std::{fs, io, net::SocketAddr};

use socket2::{SockAddr, Socket};

use super::listeners::pools_of;
use crate::{config::Protocol, http::edits, net, pool::Location, runtime::Snapshot};

/// With more descriptors than this, the search would hold up the other admin clients.
const MAX_SEARCHED: usize = 10_000;

/// `peer` called `admin`. In doubt, the connection counts as forwarded.
pub fn is_forwarded(snapshot: &Snapshot, peer: SocketAddr, admin: SocketAddr) -> bool {
    may_forward_to(snapshot, admin.port()) && owns_socket(peer, admin).unwrap_or(true)
}

fn may_forward_to(snapshot: &Snapshot, port: u16) -> bool {
    let listeners = snapshot.config.listeners.values();
    let mut relays = listeners.filter(|listener| match listener.protocol {
        Protocol::Tcp | Protocol::Tls => true,
        Protocol::Udp => false,
        // Otherwise our forwarding headers tell.
        Protocol::Http | Protocol::Https => {
            (listener.routes.iter().map(|route| &route.request_headers))
                .chain([&listener.request_headers])
                .any(|own| edits::may_remove(own, b"via"))
        }
    });
    relays.any(|listener| {
        // A server without a port gets the one that the client called.
        let same_port = listener.address.iter().any(|at| at.ports.contains(&port));
        let pools = pools_of(listener)
            .into_iter()
            .filter_map(|name| snapshot.pools.get(name));
        let mut servers = pools.flat_map(|pool| pool.servers());
        servers.any(|server| match server.location {
            Location::Ip { port: own, .. } => own.map_or(same_port, |own| own == port),
            Location::Unix(_) => false,
        })
    })
}

/// Whether this process has a socket that is connected from `from` to `to`.
fn owns_socket(from: SocketAddr, to: SocketAddr) -> io::Result<bool> {
    let plain = |address: SocketAddr| (address.ip().to_canonical(), address.port());
    let is = |found: io::Result<SockAddr>, wanted| {
        found.ok().and_then(|found| found.as_socket()).map(plain) == Some(plain(wanted))
    };
    for (count, entry) in fs::read_dir("/proc/self/fd")?.enumerate() {
        if count == MAX_SEARCHED {
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        let Ok(number) = entry?.file_name().to_string_lossy().parse() else {
            continue;
        };
        let socket = match net::duplicate(number) {
            Err(error) if error.raw_os_error() == Some(libc::EBADF) => continue,
            copy => Socket::from(copy?),
        };
        if is(socket.local_addr(), from) && is(socket.peer_addr(), to) {
            return Ok(true);
        }
    }
    Ok(false)
}
