//! Bodies on HTTP/2 streams, and the socket under an HTTP/2 connection.

use std::{
    cell::RefCell,
    io,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use h2::{RecvStream, SendStream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{
    body::{BodyError, Data, Event, Next, Sink, SinkClosed},
    transport::Transport,
};
use crate::http::{Fields, convert, http2::Frames};

/// Bytes of one stream's body that may wait here, in each direction.
pub const STREAM_WINDOW: u32 = 256 * 1024;

/// What h2 may spend on keeping one stream's frames apart. Its default ends a connection over a
/// burst of small gRPC messages; this admits a whole window of 20-byte ones.
pub const SMALL_FRAMES: usize = 4 << 20;

/// HTTP/2's default limit on a frame.
const FRAME_SIZE: usize = 16 * 1024;

pub fn poll_body(stream: &mut RecvStream, cx: &mut Context<'_>) -> Next<'static> {
    Poll::Ready(Ok(match ready!(stream.poll_data(cx)).transpose()? {
        Some(data) => {
            stream.flow_control().release_capacity(data.len())?;
            Event::Data {
                data: Data::Shared(data),
                is_last: stream.is_end_stream(),
            }
        }
        None => match ready!(stream.poll_trailers(cx))? {
            Some(trailers) => {
                Event::End(convert::from_trailers(&trailers).map_err(|_| BodyError::Incomplete)?)
            }
            None => Event::End(None),
        },
    }))
}

impl From<h2::Error> for BodyError {
    fn from(error: h2::Error) -> Self {
        error.reason().map_or(Self::Incomplete, Self::Reset)
    }
}

/// Sends a body. h2 gets only what the receiver's window admits, so that timeouts and a stop can
/// see what is held back.
pub struct BodySender {
    pub stream: SendStream<Bytes>,
    /// Without it, the last data goes without END_STREAM, and a reset must follow.
    pub ends_stream: bool,
    held: Bytes,
    /// Small pieces, while nothing is held. Peers take a flood of tiny frames for an attack.
    gathered: Vec<u8>,
    end: End,
    sent: u64,
    transport: Rc<RefCell<Transport>>,
    /// About where in the connection's output its last byte so far will be.
    offset: u64,
}

enum End {
    NotYet,
    /// It follows `held`, with these trailers.
    Due(Option<Box<Fields>>),
    Sent,
}

impl BodySender {
    /// `is_ended` says that the headers ended the stream.
    pub fn new(
        stream: SendStream<Bytes>,
        is_ended: bool,
        transport: Rc<RefCell<Transport>>,
    ) -> Self {
        Self {
            stream,
            ends_stream: true,
            held: Bytes::new(),
            gathered: Vec::new(),
            end: if is_ended { End::Sent } else { End::NotYet },
            sent: 0,
            transport,
            offset: 0,
        }
    }

    /// When the peer's TCP last took data, if some of this body is still queued behind that.
    pub fn last_delivery(&self) -> Duration {
        let transport = self.transport.borrow();
        let progress = transport.stream.progress();
        let is_queued = match self.held.is_empty() {
            true => transport.sent.saturating_sub(progress.unsent) < self.offset,
            false => progress.unsent > 0,
        };
        if is_queued {
            progress.last_delivery
        } else {
            Duration::ZERO
        }
    }
}

impl Sink for BodySender {
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SinkClosed>> {
        match self.held.is_empty() && self.gathered.len() < FRAME_SIZE {
            true => Poll::Ready(Ok(())),
            false => self.poll_flush(cx),
        }
    }

    fn write(&mut self, _: &mut Context<'_>, event: Event<'_>) -> Result<(), SinkClosed> {
        match event {
            Event::End(trailers) => self.end = End::Due(trailers),
            Event::Data { data, is_last } => {
                match data {
                    Data::Shared(bytes) if self.gathered.is_empty() => self.held = bytes,
                    data => self.gathered.extend_from_slice(&data),
                }
                if is_last {
                    self.end = End::Due(None);
                }
            }
        }
        Ok(())
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SinkClosed>> {
        if self.held.is_empty() {
            self.held = std::mem::take(&mut self.gathered).into();
        }
        while !self.held.is_empty() {
            self.stream.reserve_capacity(self.held.len());
            let room = match self.stream.capacity() {
                0 => ready!(self.stream.poll_capacity(cx)).ok_or(SinkClosed)??,
                room => room,
            };
            // Splitting may allocate, so the usual whole piece is not split.
            let piece = match room < self.held.len() {
                true => self.held.split_to(room),
                false => std::mem::take(&mut self.held),
            };
            self.sent += piece.len() as u64;
            self.offset = self.transport.borrow().sent + self.sent.min(STREAM_WINDOW.into());
            let is_last = self.held.is_empty() && matches!(self.end, End::Due(None));
            self.stream.send_data(piece, is_last && self.ends_stream)?;
            if is_last {
                self.end = End::Sent;
            }
        }
        if let End::Due(trailers) = &self.end {
            match trailers {
                Some(trailers) => self.stream.send_trailers(convert::to_trailers(trailers)?)?,
                None => self.stream.send_data(Bytes::new(), true)?,
            }
            self.end = End::Sent;
        }
        Poll::Ready(Ok(()))
    }

    fn is_complete(&self) -> bool {
        !matches!(self.end, End::NotYet)
    }

    fn sent(&self) -> u64 {
        self.sent
    }
}

/// What h2 reads and writes.
///
/// h2 flushes after each DATA frame. Its frames gather in the transport instead, and the
/// connection's task flushes that once h2 has no more to say, so that many share one packet.
pub struct Socket {
    pub transport: Rc<RefCell<Transport>>,
    /// Only toward a client.
    pub frames: Option<Box<Frames>>,
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        match ready!(self.transport.borrow_mut().poll_read(cx, buffer)) {
            // Many TLS peers end with a bare FIN. The frames show whether a message is complete.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {}
            result => result?,
        }
        if let Some(frames) = &mut self.frames {
            frames.watch(&buffer.filled()[before..]);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let mut transport = self.transport.borrow_mut();
        ready!(transport.poll_ready(cx))?;
        let output = transport.output.tail();
        // Within its capacity, so that the buffer can be used again.
        let bytes = &bytes[..bytes
            .len()
            .min((output.capacity() - output.len()).max(1024))];
        output.extend_from_slice(bytes);
        if let Some(frames) = &self.frames {
            frames.correct_goaway(output);
        }
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// The connection's task closes it, once h2 has let go.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.transport.borrow_mut().poll_flush(cx)
    }
}
