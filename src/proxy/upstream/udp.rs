//! A connected socket to one UDP server.

use std::{io, net::SocketAddr, sync::Arc};

use socket2::{Domain, Socket, Type};

use crate::net::budget::{self, Token};

pub struct UdpSocket {
    pub socket: Arc<Socket>,
    /// The server's.
    pub port: u16,
    _tokens: [Token; 2],
}

impl UdpSocket {
    pub fn connect(address: SocketAddr) -> io::Result<Self> {
        let _tokens = budget::for_udp()?;
        let socket = Socket::new(
            Domain::for_address(address),
            Type::DGRAM.nonblocking(),
            None,
        )?;
        socket.connect(&address.into())?;
        Ok(Self {
            socket: Arc::new(socket),
            port: address.port(),
            _tokens,
        })
    }

    /// One that the process before an upgrade had opened.
    pub fn inherit(socket: Arc<Socket>, port: u16) -> io::Result<Self> {
        Ok(Self {
            socket,
            port,
            _tokens: budget::for_udp()?,
        })
    }
}
