//! Whose fault a socket's error is.

use std::io;

/// Whether this host ran out of something, which says nothing about the peer.
pub fn is_local(error: &io::Error) -> bool {
    use libc::{EADDRINUSE, EADDRNOTAVAIL, EAGAIN, EMFILE, ENFILE, ENOBUFS, ENOMEM, ENOSPC};
    matches!(
        error.raw_os_error(),
        Some(EMFILE | ENFILE | ENOBUFS | ENOMEM | ENOSPC | EADDRNOTAVAIL | EADDRINUSE | EAGAIN)
    )
}

/// Makes the lack of a source address read as an unreachable peer, not as a passing shortage. Not
/// for a TCP `connect`, whose `EADDRNOTAVAIL` may also mean that no port is free.
pub(super) fn explain_no_source(error: io::Error) -> io::Error {
    match error.raw_os_error() {
        Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT) => io::Error::new(
            io::ErrorKind::NetworkUnreachable,
            "this host has no address from which to reach the server",
        ),
        _ => error,
    }
}
