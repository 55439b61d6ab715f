//! UDP sessions that go on in the process that an upgrade starts.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use socket2::Socket;

use crate::pool::Server;

/// One session's socket to one server.
pub struct InheritedFlow {
    /// The listening socket that its client reaches.
    pub listening: Arc<Socket>,
    pub client: SocketAddr,
    /// The local address that the client called, on a wildcard listener.
    pub called: Option<IpAddr>,
    pub server: Arc<Server>,
    pub socket: Arc<Socket>,
    pub last_heard: Duration,
}
