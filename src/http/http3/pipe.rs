//! h3's transport traits, on buffers. Every write is taken at once, so its futures never wait.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    pin::pin,
    rc::Rc,
    task::{Context, Poll, Waker},
};

use bytes::{BufMut, Bytes};
use h3::{
    error::Code,
    quic::{self, ConnectionErrorIncoming, StreamErrorIncoming, StreamId, WriteBuf},
};

/// The result of one of h3's futures.
pub fn at_once<T>(future: impl Future<Output = T>) -> Result<T, Code> {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => Ok(result),
        Poll::Pending => Err(Code::H3_INTERNAL_ERROR),
    }
}

/// One stream. h3 has one clone, and whoever moves its bytes has another.
#[derive(Clone, Default)]
pub struct Pipe(pub Rc<Buffers>);

#[derive(Default)]
pub struct Buffers {
    pub input: RefCell<VecDeque<Bytes>>,
    /// Nothing follows `input`.
    pub is_ended: Cell<bool>,
    pub output: RefCell<Vec<u8>>,
}

impl Pipe {
    /// h3 uses an ID only to keep track of the streams that it accepts, and we accept them.
    fn id() -> StreamId {
        h3::proto::varint::VarInt::from_u32(0).into()
    }
}

impl quic::RecvStream for Pipe {
    type Buf = Bytes;

    fn poll_data(
        &mut self,
        _: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, StreamErrorIncoming>> {
        match self.0.input.borrow_mut().pop_front() {
            None if !self.0.is_ended.get() => Poll::Pending,
            next => Poll::Ready(Ok(next)),
        }
    }

    /// h3's error says as much, and its caller ends the stream.
    fn stop_sending(&mut self, _: u64) {}

    fn recv_id(&self) -> StreamId {
        Self::id()
    }
}

impl quic::SendStream<Bytes> for Pipe {
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), StreamErrorIncoming>> {
        Poll::Ready(Ok(()))
    }

    fn send_data<T: Into<WriteBuf<Bytes>>>(&mut self, data: T) -> Result<(), StreamErrorIncoming> {
        self.0.output.borrow_mut().put(data.into());
        Ok(())
    }

    fn poll_finish(&mut self, _: &mut Context<'_>) -> Poll<Result<(), StreamErrorIncoming>> {
        Poll::Ready(Ok(()))
    }

    /// As `stop_sending`.
    fn reset(&mut self, _: u64) {}

    fn send_id(&self) -> StreamId {
        Self::id()
    }
}

/// The streams that h3 has yet to take.
#[derive(Default)]
pub struct Streams {
    pub control: Option<Pipe>,
    pub incoming: Option<Pipe>,
}

impl quic::Connection<Bytes> for Streams {
    type RecvStream = Pipe;
    type OpenStreams = Self;

    fn poll_accept_recv(
        &mut self,
        _: &mut Context<'_>,
    ) -> Poll<Result<Pipe, ConnectionErrorIncoming>> {
        (self.incoming.take()).map_or(Poll::Pending, |pipe| Poll::Ready(Ok(pipe)))
    }

    fn poll_accept_bidi(
        &mut self,
        _: &mut Context<'_>,
    ) -> Poll<Result<Pipe, ConnectionErrorIncoming>> {
        Poll::Pending
    }

    fn opener(&self) -> Self {
        Self::default()
    }
}

impl quic::OpenStreams<Bytes> for Streams {
    type BidiStream = Pipe;
    type SendStream = Pipe;

    fn poll_open_bidi(&mut self, _: &mut Context<'_>) -> Poll<Result<Pipe, StreamErrorIncoming>> {
        Poll::Ready(Err(no_stream()))
    }

    /// QPACK needs no streams without a dynamic table, and h3 does without them.
    fn poll_open_send(&mut self, _: &mut Context<'_>) -> Poll<Result<Pipe, StreamErrorIncoming>> {
        Poll::Ready(self.control.take().ok_or_else(no_stream))
    }

    /// h3's error has the code too, and its caller closes the connection.
    fn close(&mut self, _: Code, _: &[u8]) {}
}

fn no_stream() -> StreamErrorIncoming {
    StreamErrorIncoming::Unknown("only a control stream is opened".into())
}
