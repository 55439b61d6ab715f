//! A connected socket to one UDP server.

use std::{cell::Cell, io, net::SocketAddr, sync::Arc, time::Duration};

use socket2::Socket;

use crate::net::{
    budget::{self, Token},
    udp,
};

/// How long datagrams go without a reply before the socket's source address is checked.
const SOURCE_CHECK: Duration = Duration::from_secs(1);

pub struct UdpSocket {
    pub socket: Arc<Socket>,
    pub server: SocketAddr,
    /// When the source address is due for a check, unless a reply comes first.
    check_at: Cell<Option<Duration>>,
    _tokens: [Token; 2],
}

impl UdpSocket {
    pub fn connect(server: SocketAddr) -> io::Result<Self> {
        let _tokens = budget::for_udp()?;
        Ok(Self {
            socket: Arc::new(udp::connect(server)?),
            server,
            check_at: Cell::new(None),
            _tokens,
        })
    }

    /// One that the process before an upgrade had opened.
    pub fn inherit(socket: Arc<Socket>, server: SocketAddr) -> io::Result<Self> {
        Ok(Self {
            socket,
            server,
            check_at: Cell::new(None),
            _tokens: budget::for_udp()?,
        })
    }

    /// See [`udp::reconnect`].
    pub fn reconnect(&self) -> io::Result<()> {
        udp::reconnect(&self.socket, self.server)
    }

    pub fn note_reply(&self) {
        self.check_at.set(None);
    }

    /// Call before sending. Over IPv4 the send itself fails once the source address is gone.
    pub fn renew_lost_source(&self, now: Duration) -> io::Result<()> {
        let check_at = self.check_at.get();
        if self.server.is_ipv4() || check_at.is_some_and(|at| now < at) {
            return Ok(());
        }
        self.check_at.set(Some(now + SOURCE_CHECK));
        if check_at.is_some() && udp::has_lost_source(&self.socket, self.server) {
            self.reconnect()?;
        }
        Ok(())
    }
}
