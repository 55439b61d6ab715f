//! A TCP connection whose small writes go through its worker's [`batch`].

use std::{
    io::{self, IoSlice},
    os::fd::AsRawFd,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use super::{
    batch::{self, Place, Returned, SMALL},
    pipe::Pipe,
};

/// A flush is ready while bytes wait in the batch, which needs no more of their owner unless the
/// kernel refuses some. Then the owner is woken, so it must flush or read each time it is polled.
/// Only [`Self::poll_drain`] and a shutdown wait until the kernel has everything.
pub struct Batched {
    tcp: TcpStream,
    state: State,
}

enum State {
    Clear,
    Posted(Place),
    Unsent(Box<Bytes>),
    /// With the error's number. The kernel reports a reset or a timeout only once.
    Failed(i32),
}

impl State {
    fn failed(error: &io::Error) -> Self {
        Self::Failed(error.raw_os_error().unwrap_or(libc::EPIPE))
    }
}

impl Batched {
    pub fn new(tcp: TcpStream) -> Self {
        let state = State::Clear;
        Self { tcp, state }
    }

    /// For options and for reading. Writing to it is in order only after [`Self::poll_drain`].
    pub fn tcp(&self) -> &TcpStream {
        &self.tcp
    }

    /// Whether the kernel has all that was written.
    pub fn is_drained(&self) -> bool {
        matches!(self.state, State::Clear)
    }

    pub fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.settle(false);
        self.poll_unsent(cx)
    }

    /// Takes back what the kernel has no room for. It is then drained, unless a write has failed.
    pub fn take_unsent(&mut self) -> Bytes {
        self.settle(false);
        let State::Unsent(bytes) = &mut self.state else {
            return Bytes::new();
        };
        let bytes = std::mem::take(&mut **bytes);
        self.state = State::Clear;
        bytes
    }

    /// Sends from a pipe that is not empty, and gives the number of bytes.
    pub fn poll_splice(
        &mut self,
        cx: &mut Context<'_>,
        pipe: &mut Pipe,
    ) -> Poll<io::Result<usize>> {
        // What is in the batch, such as a response's headers, shares a packet with these bytes.
        self.settle(true);
        ready!(self.poll_unsent(cx))?;
        loop {
            ready!(self.tcp.poll_write_ready(cx))?;
            match pipe.drain(&self.tcp) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sent => return Poll::Ready(sent.inspect_err(|it| self.state = State::failed(it))),
            }
        }
    }

    fn settle(&mut self, more_follows: bool) {
        if let State::Posted(place) = self.state {
            let socket = self.tcp.as_raw_fd();
            self.state = match batch::with(|batch| batch.settle(socket, place, more_follows)) {
                None => State::Clear,
                Some(Returned::Unsent(bytes)) => State::Unsent(Box::new(bytes)),
                Some(Returned::Failed(error)) => State::failed(&error),
            };
        }
    }

    /// Ready unless bytes have come back from the batch and still find no room.
    fn poll_tend(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let socket = self.tcp.as_raw_fd();
        match self.state {
            State::Clear => Poll::Ready(Ok(())),
            State::Posted(place) if batch::with(|batch| batch.watch(socket, place, cx.waker())) => {
                Poll::Ready(Ok(()))
            }
            _ => self.poll_drain(cx),
        }
    }

    fn poll_unsent(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            match &mut self.state {
                State::Unsent(bytes) => {
                    match ready!(Pin::new(&mut self.tcp).poll_write(cx, bytes)) {
                        Ok(sent) if sent < bytes.len() => bytes.advance(sent),
                        Ok(_) => self.state = State::Clear,
                        Err(error) => self.state = State::failed(&error),
                    }
                }
                State::Failed(code) => {
                    return Poll::Ready(Err(io::Error::from_raw_os_error(*code)));
                }
                State::Clear | State::Posted(_) => return Poll::Ready(Ok(())),
            }
        }
    }
}

impl AsyncRead for Batched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // What the peer sent before it failed or stopped reading can still be read.
        let _ = self.poll_tend(cx);
        let room = buffer.remaining();
        ready!(super::tcp::poll_read(&self.tcp, cx, buffer))?;
        Poll::Ready(match self.state {
            State::Failed(code) if code != libc::EPIPE && buffer.remaining() == room => {
                Err(io::Error::from_raw_os_error(code))
            }
            _ => Ok(()),
        })
    }
}

impl AsyncWrite for Batched {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_tend(cx))?;
        let (socket, size) = (self.tcp.as_raw_fd(), parts.iter().map(|p| p.len()).sum());
        if let State::Posted(place) = self.state {
            if batch::with(|batch| batch.extend(place, parts, size)) {
                return Poll::Ready(Ok(size));
            }
            ready!(self.poll_drain(cx))?;
        }
        if size <= SMALL
            && let Some(place) = batch::with(|batch| batch.post(socket, parts, cx.waker()))
        {
            self.state = State::Posted(place);
            return Poll::Ready(Ok(size));
        }
        let tcp = Pin::new(&mut self.tcp);
        let result = ready!(match parts {
            [bytes] => tcp.poll_write(cx, bytes),
            _ => tcp.poll_write_vectored(cx, parts),
        });
        Poll::Ready(result.inspect_err(|error| self.state = State::failed(error)))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_tend(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.settle(true);
        ready!(self.poll_unsent(cx))?;
        Pin::new(&mut self.tcp).poll_shutdown(cx)
    }
}

impl Drop for Batched {
    fn drop(&mut self) {
        self.settle(false);
        if let State::Unsent(_) = self.state {
            // The peer must not take what it got for the whole.
            super::tcp::abort(&self.tcp);
        }
    }
}
