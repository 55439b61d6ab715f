//! What a handler knows of the connection that it serves.

use std::sync::Arc;

use tokio::sync::watch;

use super::{access::Peer, slots::ConnectionSlot};
use crate::runtime::{Handle, Snapshot};

pub struct Connection {
    pub handle: Handle,
    pub peer: Peer,
    pub slot: Arc<ConnectionSlot>,
    /// Closed once this process no longer accepts on the socket that the client called.
    pub closing: watch::Receiver<()>,
}

impl Connection {
    /// Not to be kept across an await: it holds the admin sockets open.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.handle.snapshot.borrow().clone()
    }
}
