//! A connection over TCP or a Unix socket, with or without TLS.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf},
    net::TcpStream,
};
use tokio_rustls::TlsStream;

use super::{Batched, tcp::Progress};

pub enum Stream {
    Plain(Batched),
    Tls(Box<TlsStream<Batched>>),
}

impl Stream {
    pub fn plain(tcp: TcpStream) -> Self {
        Self::Plain(Batched::new(tcp))
    }

    /// The connection under any TLS.
    pub fn socket(&mut self) -> &mut Batched {
        match self {
            Self::Plain(socket) => socket,
            Self::Tls(tls) => tls.get_mut().0,
        }
    }

    /// See [`Batched::tcp`].
    pub fn tcp(&self) -> &TcpStream {
        match self {
            Self::Plain(socket) => socket.tcp(),
            Self::Tls(tls) => tls.get_ref().0.tcp(),
        }
    }

    pub fn is_plain(&self) -> bool {
        matches!(self, Self::Plain(_))
    }

    /// False if a read would find nothing. It makes no system call.
    pub fn may_be_readable(&self) -> bool {
        matches!(self, Self::Tls(tls) if !tls.get_ref().1.wants_read())
            || self.tcp().try_io(Interest::READABLE, || Ok(())).is_ok()
    }

    /// Whether the peer has sent bytes that were not read yet.
    pub fn has_unread(&self) -> bool {
        matches!(self, Self::Tls(tls) if !tls.get_ref().1.wants_read())
            || rustix::io::ioctl_fionread(self.tcp()).is_ok_and(|count| count > 0)
    }

    pub fn progress(&self) -> Progress {
        Progress::of(self.tcp())
    }

    /// Makes the coming close a reset.
    pub fn abort(&self) {
        super::tcp::abort(self.tcp());
    }
}

macro_rules! either {
    ($stream:expr, $method:ident($($argument:expr),*)) => {
        match $stream.get_mut() {
            Stream::Plain(tcp) => Pin::new(tcp).$method($($argument),*),
            Stream::Tls(tls) => Pin::new(&mut **tls).$method($($argument),*),
        }
    };
}

/// TLS that ends without close_notify reads as `UnexpectedEof`.
impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        either!(self, poll_read(cx, buffer))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        either!(self, poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        either!(self, poll_write_vectored(cx, parts))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self, poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self, poll_shutdown(cx))
    }
}
