//! Connections to servers' Unix sockets.
//!
//! They are held in tokio's `TcpStream`, which makes the same calls on any stream socket. So
//! reading, writing and `splice` have one path, and only TCP's own options fail.

use std::{io, path::Path, time::Duration};

use rustix::process::geteuid;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::{net::TcpStream, time::sleep};

pub const BACKLOG_FULL: &str =
    "the socket's backlog is full: the server accepts too slowly, or needs a larger listen backlog";

const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// While the server's backlog is full, it calls `on_full` and tries again, as TCP would. The kernel
/// has no event for that, and the caller bounds the wait.
pub async fn connect(path: &Path, on_full: impl Fn()) -> io::Result<TcpStream> {
    let address = SockAddr::unix(path)?;
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    let mut pause = Duration::from_millis(1);
    loop {
        match socket.connect(&address) {
            Ok(()) => return TcpStream::from_std(socket.into()),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => on_full(),
            Err(error) => return Err(explain(error)),
        }
        sleep(pause).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

/// Makes whatever is wrong with the path a refusal that says what to look at.
fn explain(error: io::Error) -> io::Error {
    let cause = match error.raw_os_error() {
        _ if super::error::is_local(&error) => return error,
        Some(libc::ENOENT | libc::ENOTDIR) => {
            "the socket does not exist: start the server, or correct the path".into()
        }
        Some(libc::ECONNREFUSED) => {
            "connection refused: nothing listens on the socket, or the file is not a socket".into()
        }
        Some(libc::EACCES | libc::EPERM) => format!(
            "permission denied: user {} needs to write to the socket and to enter its folders",
            geteuid().as_raw()
        ),
        Some(libc::EPROTOTYPE) => "the socket is not a stream socket".into(),
        _ => error.to_string(),
    };
    io::Error::new(io::ErrorKind::ConnectionRefused, cause)
}
