//! Puts a mock server on a Unix socket.

use std::{
    fmt,
    net::Shutdown,
    os::{fd::OwnedFd, unix::net::UnixListener},
    path::PathBuf,
    sync::Arc,
    thread,
};

use socket2::{Domain, SockAddr, SockRef, Socket, Type};
use tempfile::TempDir;

use crate::support::*;

/// Prints as `unix:/path`.
pub struct SocketServer {
    pub path: PathBuf,
    listener: Arc<UnixListener>,
    _folder: TempDir,
}

impl SocketServer {
    pub fn of(server: &TcpServer) -> Self {
        let socket = Self::listen(128);
        socket.accept_for(server);
        socket
    }

    /// It accepts nothing yet.
    pub fn listen(backlog: i32) -> Self {
        let _folder = temp_dir();
        let path = _folder.path().join("app.sock");
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
        socket.bind(&SockAddr::unix(&path).unwrap()).unwrap();
        socket.listen(backlog).unwrap();
        let listener = Arc::new(OwnedFd::from(socket).into());
        Self {
            path,
            listener,
            _folder,
        }
    }

    pub fn accept_for(&self, server: &TcpServer) {
        let (listener, serve) = (self.listener.clone(), server.handler());
        thread::spawn(move || {
            while let Ok((stream, _)) = listener.accept() {
                serve(OwnedFd::from(stream).into());
            }
        });
    }

    /// Leaves the file behind.
    pub fn stop(&self) {
        let _ = SockRef::from(&*self.listener).shutdown(Shutdown::Both);
    }
}

impl fmt::Display for SocketServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "unix:{}", self.path.display())
    }
}

impl Drop for SocketServer {
    fn drop(&mut self) {
        self.stop();
    }
}
