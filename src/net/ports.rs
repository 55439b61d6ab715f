//! The ports that the kernel gives to outgoing connections.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::atomic::{AtomicU16, Ordering::Relaxed},
    time::Duration,
};

use socket2::Socket;

/// Until the range is read, any unprivileged port may be in it.
static LOWEST: AtomicU16 = AtomicU16::new(1024);
static HIGHEST: AtomicU16 = AtomicU16::new(u16::MAX);

/// Reads the range anew, and gives its size.
pub(super) fn read_range() -> Option<usize> {
    let range = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
    let mut ends = range.split_whitespace().flat_map(str::parse::<u16>);
    let (low, high) = (ends.next()?, ends.next()?);
    LOWEST.store(low, Relaxed);
    HIGHEST.store(high, Relaxed);
    Some((low..=high).len())
}

/// Whether the kernel gave a socket the address that it is connecting to. It does so only while no
/// server has that port.
pub fn is_own_address(socket: &Socket, peer: SocketAddr) -> io::Result<bool> {
    // Most servers' ports are outside the range, which saves the system call.
    if !(LOWEST.load(Relaxed)..=HIGHEST.load(Relaxed)).contains(&peer.port()) {
        return Ok(false);
    }
    let own = socket.local_addr()?.as_socket();
    // A connection to 0.0.0.0 or :: goes to loopback.
    let is_same_host = |ip: IpAddr| ip == peer.ip() || peer.ip().is_unspecified();
    Ok(own.is_some_and(|own| own.port() == peer.port() && is_same_host(own.ip())))
}

/// Fails a socket that has connected to itself, as the closed port would have.
pub fn refuse_self_connection(socket: &Socket, peer: SocketAddr) -> io::Result<()> {
    if is_own_address(socket, peer)? {
        // In TIME_WAIT it would keep the server from binding its port.
        socket.set_linger(Some(Duration::ZERO))?;
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    Ok(())
}
