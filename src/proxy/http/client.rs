//! A client's connection, as its task, its requests and hyper share it.

use std::{
    cell::{Cell, RefCell, RefMut},
    future::poll_fn,
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Buf, Bytes, BytesMut};
use http::HeaderValue;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::TlsStream;

use super::reply::Reply;
use crate::{
    clock,
    net::{self, Stream},
    proxy::{
        accept::Caller,
        access::{Ending, Side},
        gate::{Gate, Phase},
    },
    tls,
};

/// After our last answer, a client that may still send is read until it is silent for this long.
/// Closing on unread bytes would reset the connection, and might cost it that answer.
pub const LINGER: Duration = Duration::from_secs(2);

pub struct Client {
    pub caller: Caller,
    /// Unique on this worker.
    pub id: u64,
    pub address: HeaderValue,
    pub secure: bool,
    pub subject: Option<Box<HeaderValue>>,
    /// Taken when the connection ends or becomes a tunnel.
    pub stream: RefCell<Option<Stream>>,
    /// Read from the stream already, and to be read again.
    pub unread: RefCell<Bytes>,
    /// Goes out before anything else: our own HTTP/1 heads, or HTTP/2 frames that are gathering.
    pub outbox: RefCell<BytesMut>,
    /// The HTTP/1 answer under way, or the upgrade that a server has agreed to.
    pub reply: RefCell<Option<Reply>>,

    pub in_flight: Cell<u32>,
    /// Requests that are waiting for a server, which is not idleness.
    pub waiting: Cell<u32>,
    pub requests: Cell<u64>,
    /// Why we ended it, for the requests that this cuts short.
    pub ending: Cell<Option<Ending>>,
    pub last_moved: Cell<Duration>,
    pub moved: Cell<bool>,

    /// The rest is for HTTP/1. A request's body is not read to its end.
    pub uploading: Cell<bool>,
    /// The client has closed its side.
    pub hung_up: Cell<bool>,
    /// The connection must end in a reset.
    pub broken: Cell<bool>,
    pub write_blocked: Cell<bool>,
    /// hyper may write. Between requests it would only refuse a head, which we do ourselves.
    pub has_floor: Cell<bool>,
}

impl Client {
    pub fn new(stream: Stream, caller: Caller) -> Self {
        thread_local!(static NEXT_ID: Cell<u64> = const { Cell::new(0) });
        let subject = match &stream {
            Stream::Tls(tls) => match &**tls {
                TlsStream::Server(tls) => tls::subject(tls.get_ref().1).map(Box::new),
                TlsStream::Client(_) => None,
            },
            Stream::Plain(_) => None,
        };
        Self {
            id: NEXT_ID.replace(NEXT_ID.get() + 1),
            address: super::headers::text(caller.ends.client.ip().to_string()),
            secure: !stream.is_plain(),
            subject,
            stream: RefCell::new(Some(stream)),
            unread: RefCell::default(),
            outbox: RefCell::default(),
            reply: RefCell::default(),
            in_flight: Cell::new(0),
            waiting: Cell::new(0),
            requests: Cell::new(0),
            ending: Cell::new(None),
            last_moved: Cell::new(caller.accepted),
            moved: Cell::new(false),
            uploading: Cell::new(false),
            hung_up: Cell::new(false),
            broken: Cell::new(false),
            write_blocked: Cell::new(false),
            has_floor: Cell::new(false),
            caller,
        }
    }

    pub fn gate(&self) -> &Gate {
        &self.caller.ticket.gate
    }

    pub fn stream(&self) -> io::Result<RefMut<'_, Stream>> {
        let stream = RefMut::filter_map(self.stream.borrow_mut(), Option::as_mut);
        stream.map_err(|_| io::ErrorKind::NotConnected.into())
    }

    /// When the silence began.
    pub fn quiet_since(&self) -> Duration {
        if self.moved.replace(false) || self.waiting.get() > 0 {
            self.last_moved.set(clock::now());
        }
        self.last_moved.get()
    }

    /// The ending of a request that lost its client.
    pub fn why_gone(&self) -> Ending {
        self.ending.get().unwrap_or(Ending(Side::Client, "closed"))
    }

    pub fn abort(&self) {
        self.stream.take().inspect(Stream::abort);
    }

    /// Sends what is in `outbox` and closes. Waits up to `linger` for the client to close too.
    pub async fn close(&self, linger: Duration) {
        // The last bytes may be the first to find the client slow, and giving up on them is a reset.
        let patience = match self.write_blocked.get() {
            true => LINGER,
            false => self.gate().front().config().idle().max(LINGER),
        };
        let (mut said, mut deadline) = (None, clock::now() + patience);
        let mut farewell =
            |cx: &mut Context<'_>, deadline: &mut Duration| -> Poll<io::Result<()>> {
                if said.is_none() {
                    ready!(self.poll_outbox(cx))?;
                    ready!(Pin::new(&mut *self.stream()?).poll_shutdown(cx))?;
                    *deadline = clock::now() + LINGER;
                }
                let began = *said.get_or_insert_with(clock::now);
                while !linger.is_zero() && ready!(self.poll_discard(cx))? > 0 {
                    *deadline = (clock::now() + LINGER).min(began + linger);
                }
                Poll::Ready(Ok(()))
            };
        poll_fn(|cx| {
            if farewell(cx, &mut deadline).is_ready() || self.caller.ticket.phase(cx) == Phase::Cut
            {
                return Poll::Ready(());
            }
            self.caller.alarm.poll_until(cx, deadline)
        })
        .await;
        self.stream.take();
    }

    fn poll_discard(&self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        net::with_buffer(|buffer| {
            let mut buffer = ReadBuf::new(buffer);
            ready!(Pin::new(&mut *self.stream()?).poll_read(cx, &mut buffer))?;
            Poll::Ready(Ok(buffer.filled().len()))
        })
    }

    pub fn poll_outbox(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut outbox = self.outbox.borrow_mut();
        while !outbox.is_empty() {
            let sent = ready!(self.poll_send(|stream| stream.poll_write(cx, &outbox)))?;
            outbox.advance(sent);
            if outbox.is_empty() {
                *outbox = BytesMut::new();
            }
        }
        Poll::Ready(Ok(()))
    }

    pub fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_outbox(cx))?;
        let flushed = Pin::new(&mut *self.stream()?).poll_flush(cx);
        if self.write_blocked.replace(flushed.is_pending()) && flushed.is_ready() {
            self.moved.set(true);
        }
        flushed
    }

    pub fn poll_send(
        &self,
        write: impl FnOnce(Pin<&mut Stream>) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let result = write(Pin::new(&mut *self.stream()?));
        self.write_blocked.set(result.is_pending());
        let sent = ready!(result)?;
        self.moved.set(true);
        self.gate().tally().bytes_out.add(sent as u64);
        Poll::Ready(Ok(sent))
    }
}
