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
