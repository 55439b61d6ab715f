//! One direction of a tunnel.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::{
    net::{self, Stream, pipe::Pipe},
    proxy::handover::batch::SavedFlow,
};

/// From this many bytes at a time, `splice` beats copying.
const STREAMING: usize = 16 * 1024;

#[derive(Clone, Copy)]
pub enum Broken {
    Source,
    Sink,
}

/// What the sink has not taken yet. While there is any, the source is not read.
enum Backlog {
    Bytes(Bytes),
    Pipe(Pipe),
}

#[derive(Default)]
pub struct Flow {
    backlog: Option<Box<Backlog>>,
    read: u64,
    moved: bool,
    /// Small reads to go before it stops splicing.
    streaming: u8,
    ended: bool,
    /// The source was TLS and gave no close_notify, so the sink gets none either.
    ended_bare: bool,
    end_passed: bool,
}

impl Flow {
    pub fn queue(&mut self, bytes: Bytes) {
        self.backlog = Some(Box::new(Backlog::Bytes(bytes)));
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog.is_some()
    }

    /// Gives all that was read and that the kernel has not taken, wherever it waits. That becomes
    /// the backlog, so that the flow can go on if it is not handed over.
    pub fn collect_unsent(&mut self, to: &mut Stream) -> io::Result<Bytes> {
        let mut unsent = Vec::from(to.socket().take_unsent());
        match self.backlog.take().map(|backlog| *backlog) {
            Some(Backlog::Bytes(bytes)) => unsent.extend_from_slice(&bytes),
            Some(Backlog::Pipe(pipe)) => pipe.empty_into(&mut unsent)?,
            None => {}
        }
        let unsent = Bytes::from(unsent);
        if !unsent.is_empty() {
            self.queue(unsent.clone());
        }
        Ok(unsent)
    }

    pub fn save(&self) -> SavedFlow {
        SavedFlow {
            ended: self.ended,
            end_passed: self.end_passed,
        }
    }

    pub fn restore(&mut self, saved: &SavedFlow) {
        (self.ended, self.end_passed) = (saved.ended, saved.end_passed);
    }

    pub fn take_read(&mut self) -> u64 {
        std::mem::take(&mut self.read)
    }

    pub fn take_moved(&mut self) -> bool {
        std::mem::take(&mut self.moved)
    }

    /// Ready once the source has ended and the sink has everything.
    pub fn poll_move(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut Stream,
        to: &mut Stream,
    ) -> Poll<Result<(), Broken>> {
        loop {
            ready!(self.poll_backlog(cx, to)).map_err(|_| Broken::Sink)?;
            if self.ended {
                return Poll::Ready(Ok(()));
            }
            if !(self.streaming > 0
                && ready!(self.poll_splice(cx, from)).map_err(|_| Broken::Source)?)
            {
                ready!(net::with_buffer(
                    |buffer| self.poll_copy(cx, from, to, buffer)
                ))?;
            }
        }
    }

    fn poll_copy(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut Stream,
        to: &mut Stream,
        buffer: &mut [u8],
    ) -> Poll<Result<(), Broken>> {
        let mut buffer = ReadBuf::new(buffer);
        let outcome = self.poll_gather(cx, from, &mut buffer);
        let bytes = buffer.filled();
        if !bytes.is_empty() {
            self.count(bytes.len(), from.is_plain() && to.is_plain());
            let sent = match Pin::new(&mut *to).poll_write(cx, bytes) {
                Poll::Ready(sent) => sent.map_err(|_| Broken::Sink)?,
                Poll::Pending => 0,
            };
            if sent < bytes.len() {
                self.queue(Bytes::copy_from_slice(&bytes[sent..]));
            }
        }
        match outcome {
            Poll::Pending if self.has_backlog() => Poll::Ready(Ok(())),
            outcome => outcome.map_err(|_| Broken::Source),
        }
    }

    /// Reads all that has arrived, so that an end which came with the last bytes leaves with them.
    fn poll_gather(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut Stream,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while !self.ended && buffer.remaining() > 0 {
            let room = buffer.remaining();
            match ready!(Pin::new(&mut *from).poll_read(cx, buffer)) {
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    self.ended_bare = true
                }
                result => result?,
            }
            self.ended = buffer.remaining() == room;
        }
        Poll::Ready(Ok(()))
    }

    /// Says whether it filled a pipe. If not, a read finds out why.
    fn poll_splice(&mut self, cx: &mut Context<'_>, from: &Stream) -> Poll<io::Result<bool>> {
        let Some((pipe, count)) = ready!(Pipe::poll_fill(cx, from.tcp(), u64::MAX))? else {
            return Poll::Ready(Ok(false));
        };
        self.count(count, true);
        self.backlog = Some(Box::new(Backlog::Pipe(pipe)));
        Poll::Ready(Ok(true))
    }

    fn count(&mut self, bytes: usize, may_splice: bool) {
        self.read += bytes as u64;
        self.moved = true;
        self.streaming = if may_splice && bytes >= STREAMING {
            8
        } else {
            self.streaming.saturating_sub(1)
        };
    }

    fn poll_backlog(&mut self, cx: &mut Context<'_>, to: &mut Stream) -> Poll<io::Result<()>> {
        while let Some(backlog) = self.backlog.as_deref_mut() {
            match backlog {
                Backlog::Bytes(bytes) if !bytes.is_empty() => {
                    bytes.advance(ready!(Pin::new(&mut *to).poll_write(cx, bytes))?);
                    self.moved = true;
                }
                Backlog::Pipe(pipe) if !pipe.is_empty() => {
                    ready!(to.socket().poll_splice(cx, pipe))?;
                    self.moved = true;
                }
                _ => {
                    if let Some(Backlog::Pipe(pipe)) = self.backlog.take().map(|backlog| *backlog) {
                        pipe.give_back();
                    }
                }
            }
        }
        if !self.end_passed {
            ready!(Pin::new(to).poll_flush(cx))?;
        }
        Poll::Ready(Ok(()))
    }

    /// With `closing`, the socket's close will say it, unless bytes or a close_notify come first.
    pub fn poll_pass_end(
        &mut self,
        cx: &mut Context<'_>,
        to: &mut Stream,
        closing: bool,
    ) -> Poll<io::Result<()>> {
        if !(self.end_passed || closing && to.is_plain() && to.socket().is_drained()) {
            let result = match self.ended_bare {
                true => ready!(Pin::new(to.socket()).poll_shutdown(cx)),
                false => ready!(Pin::new(to).poll_shutdown(cx)),
            };
            self.end_passed = true;
            if !closing {
                result?;
            }
        }
        Poll::Ready(Ok(()))
    }
}
