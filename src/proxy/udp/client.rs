//! The client's side of a UDP session, which is logged when this is dropped.

use std::{
    cell::{Cell, RefCell},
    sync::Arc,
};

use socket2::Socket;

use crate::{
    net::Return,
    pool::Server,
    proxy::listener::{ConnectionSlot, Ending, LogEntry},
};

pub struct UdpClient {
    pub slot: ConnectionSlot,
    /// The listening socket, from which its replies leave.
    pub socket: Arc<Socket>,
    pub route: Return,
    pub entry: RefCell<LogEntry>,
    pub ending: Cell<Ending>,
    /// The server that it used last.
    pub server: RefCell<Option<Arc<Server>>>,
}

impl Drop for UdpClient {
    fn drop(&mut self) {
        let server = self.server.get_mut().as_ref().map(|server| &*server.name);
        let routes = self.slot.listener.routes();
        (self.entry.get_mut()).log(&routes, server, None, self.ending.get());
    }
}
