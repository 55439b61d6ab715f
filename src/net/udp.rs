//! Connected UDP sockets, their source addresses, and the room in which datagrams are received.

use std::{
    cell::RefCell,
    io,
    net::{IpAddr, Ipv6Addr, SocketAddr},
};

use socket2::{Domain, Socket, Type};

use super::{
    error::{explain_no_source, is_local},
    ports::refuse_self_connection,
    sys::Inbox,
};

/// Lends this thread's room for a batch of datagrams.
pub fn with_inbox<R>(work: impl FnOnce(&mut Inbox) -> R) -> R {
    thread_local!(static INBOX: RefCell<Box<Inbox>> = RefCell::new(Inbox::new()));
    INBOX.with_borrow_mut(|inbox| work(inbox))
}

/// Sends nothing, but finds the route and fixes the source address.
pub(super) fn route(peer: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(peer), Type::DGRAM.nonblocking(), None)
        .map_err(explain_no_source)?;
    socket.connect(&peer.into()).map_err(explain_no_source)?;
    Ok(socket)
}

pub fn connect(peer: SocketAddr) -> io::Result<Socket> {
    let socket = route(peer)?;
    refuse_self_connection(&socket, peer)?;
    Ok(socket)
}

/// Gives the socket a new source address and port. After an error it must not be used.
pub fn reconnect(socket: &Socket, peer: SocketAddr) -> io::Result<()> {
    rustix::net::connect_unspec(socket)?;
    socket.connect(&peer.into()).map_err(explain_no_source)?;
    refuse_self_connection(socket, peer)
}

/// Whether this host no longer has the socket's IPv6 source address. Linux goes on sending from
/// such an address without an error.
pub fn has_lost_source(socket: &Socket, peer: SocketAddr) -> bool {
    let source = |socket: &Socket| Some(socket.local_addr().ok()?.as_socket()?.ip());
    let Some(IpAddr::V6(own)) = source(socket) else {
        return false;
    };
    match route(peer) {
        Ok(fresh) if source(&fresh) == Some(own.into()) => false,
        Err(error) if is_local(&error) => false,
        // An address that is only no longer the preferred one still gets its replies.
        _ => !is_assigned(own),
    }
}

/// A trial `bind` would not tell, as `ip_nonlocal_bind` lets every address pass.
fn is_assigned(ip: Ipv6Addr) -> bool {
    let digits = format!("{:032x}", ip.to_bits());
    std::fs::read_to_string("/proc/net/if_inet6")
        .is_ok_and(|table| table.lines().any(|line| line.starts_with(&digits)))
}
