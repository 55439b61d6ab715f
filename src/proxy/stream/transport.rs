//! A TCP or TLS connection with a buffer in each direction.

use std::{
    io::{self, IoSlice},
    pin::{Pin, pin},
    rc::Rc,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
};

use bytes::BufMut;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf},
    task::unconstrained,
};

use super::buffer::{Buffer, READ_SIZE};
use crate::{
    meter::{ListenerMeter, ListenerTally},
    net::{self, Stream, pipe::Pipe},
};

/// Output is gathered up to this size, as a copy costs less than a system call.
const GATHER: usize = READ_SIZE;
/// A piece of this size is worth a call of its own.
const LARGE: usize = 32 * 1024;
/// The same for a body's last piece, which has nothing to wait for.
const LARGE_LAST: usize = 8 * 1024;

/// One worker's counters for one listener.
pub struct Traffic {
    pub meter: Arc<ListenerMeter>,
    pub worker: usize,
}

impl Traffic {
    pub fn tally(&self) -> &ListenerTally {
        self.meter.worker(self.worker)
    }
}

pub struct Transport {
    pub stream: Stream,
    pub input: Buffer,
    pub output: Buffer,
    /// Spliced bytes that the socket has not taken yet. They follow `output`.
    pipe: Option<Box<Pipe>>,
    /// Set on a client's connection.
    traffic: Option<Rc<Traffic>>,
    pub received: u64,
    pub sent: u64,
    /// The last flush found no room.
    pub is_blocked: bool,
}

impl Transport {
    pub fn new(stream: Stream, traffic: Option<Rc<Traffic>>) -> Self {
        Self {
            stream,
            input: Buffer::default(),
            output: Buffer::default(),
            pipe: None,
            traffic,
            received: 0,
            sent: 0,
            is_blocked: false,
        }
    }

    /// Reads up to `most` bytes into `input`, and gives their number: 0 at the end.
    pub fn poll_fill(&mut self, cx: &mut Context<'_>, most: usize) -> Poll<io::Result<usize>> {
        let most = most.min(READ_SIZE);
        self.input.release();
        let read = if self.input.is_empty() {
            pin!(self.stream.read_buf(&mut self.input.tail().limit(most))).poll(cx)
        } else {
            // A peer that sends slowly then holds no more memory than it has sent.
            net::with_buffer(|spare| {
                let mut spare = ReadBuf::new(&mut spare[..most]);
                ready!(Pin::new(&mut self.stream).poll_read(cx, &mut spare))?;
                self.input.tail().extend_from_slice(spare.filled());
                Poll::Ready(Ok(spare.filled().len()))
            })
        };
        match read {
            Poll::Ready(Ok(count @ 1..)) => self.count_received(count),
            _ => self.input.shrink(),
        }
        read
    }

    /// Takes what is in `input`, or else reads past it.
    pub fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.input.is_empty() {
            let before = buffer.filled().len();
            ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
            self.count_received(buffer.filled().len() - before);
        } else {
            buffer.put_slice(self.input.consume(self.input.len().min(buffer.remaining())));
            self.input.release();
        }
        Poll::Ready(Ok(()))
    }

    /// Whether the peer has sent nothing that is unused, and has not closed.
    pub fn is_quiet(&mut self) -> bool {
        if self.input.is_empty() && self.stream.may_be_readable() {
            // A task that has used up its turn would be told `Pending` whatever has come.
            let read = std::future::poll_fn(|cx| self.poll_fill(cx, READ_SIZE));
            let cx = &mut Context::from_waker(Waker::noop());
            return pin!(unconstrained(read)).poll(cx).is_pending();
        }
        self.input.is_empty()
    }

    /// Ready when more may be written.
    pub fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.is_blocked || self.pipe.is_some() || self.output.len() >= GATHER {
            true => self.poll_flush(cx),
            false => Poll::Ready(Ok(())),
        }
    }

    /// Takes all of `bytes`, after [`Self::poll_ready`].
    pub fn write(
        &mut self,
        cx: &mut Context<'_>,
        mut bytes: &[u8],
        is_last: bool,
    ) -> io::Result<()> {
        let large = if is_last { LARGE_LAST } else { LARGE };
        if bytes.len() >= large || self.output.len() + bytes.len() > GATHER {
            let parts = [IoSlice::new(&self.output), IoSlice::new(bytes)];
            if let Poll::Ready(sent) = Pin::new(&mut self.stream).poll_write_vectored(cx, &parts)? {
                let buffered = sent.min(self.output.len());
                self.output.consume(buffered);
                bytes = &bytes[sent - buffered..];
                self.count_sent(sent);
            }
        }
        if !bytes.is_empty() {
            self.output.tail().extend_from_slice(bytes);
        }
        Ok(())
    }

    /// Poll it at each wake-up until [`Self::is_sent`]: see [`net::Batched`].
    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = self.poll_send(cx);
        self.is_blocked = flushed.is_pending();
        self.output.release();
        flushed
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.output.is_empty() {
            let sent = ready!(Pin::new(&mut self.stream).poll_write(cx, &self.output))?;
            if sent == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.output.consume(sent);
            self.count_sent(sent);
        }
        while let Some(pipe) = &mut self.pipe {
            let sent = ready!(self.stream.socket().poll_splice(cx, pipe))?;
            if let Some(pipe) = self.pipe.take_if(|pipe| pipe.is_empty()) {
                pipe.give_back();
            }
            self.count_sent(sent);
        }
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    /// Ready once the kernel has everything.
    pub fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_flush(cx))?;
        self.stream.socket().poll_drain(cx)
    }

    pub fn is_sent(&mut self) -> bool {
        !self.is_blocked && self.output.is_empty() && self.stream.socket().is_drained()
    }

    /// Sends what is left, then TLS's close_notify and a FIN.
    pub fn poll_shutdown(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_flush(cx))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }

    /// Moves up to `most` bytes to `to` within the kernel. Both are plain, `input` is empty, and
    /// `to` is ready. Gives `None` if a read must take over: at the end, or for want of a pipe.
    pub fn poll_splice(
        &mut self,
        cx: &mut Context<'_>,
        to: &mut Self,
        most: u64,
    ) -> Poll<io::Result<Option<usize>>> {
        self.input.release();
        // A pipe is borrowed only while the receiver is taking bytes.
        ready!(to.stream.tcp().poll_write_ready(cx))?;
        let filled = ready!(Pipe::poll_fill(cx, self.stream.tcp(), most))?;
        Poll::Ready(Ok(filled.map(|(pipe, count)| {
            self.count_received(count);
            to.pipe = Some(Box::new(pipe));
            count
        })))
    }

    fn count_received(&mut self, count: usize) {
        self.received += count as u64;
        if let Some(traffic) = &self.traffic {
            traffic.tally().bytes_in.add(count as u64);
        }
    }

    fn count_sent(&mut self, count: usize) {
        self.sent += count as u64;
        if let Some(traffic) = &self.traffic {
            traffic.tally().bytes_out.add(count as u64);
        }
    }
}
