//! The server's side of one exchange, in either protocol.

use std::{
    task::{Context, Poll, Waker},
    time::Duration,
};

use h2::Reason;

use super::{failure::Failure, http1, http2};
use crate::{
    http::{Request, Response},
    proxy::stream::{Event, Next, Raw, Sink, SinkClosed, Source, Transport},
};

pub enum Upstream {
    Http1(Box<http1::Connection>),
    Http2(Box<http2::Stream>),
}

impl Upstream {
    /// Gives each interim response, and then the final one.
    pub fn poll_response(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request,
    ) -> Poll<Result<Response, Failure>> {
        match self {
            Self::Http1(connection) => connection.poll_response(cx, request),
            Self::Http2(stream) => stream.poll_response(cx, request),
        }
    }

    /// Ready if a request that can be repeated would do better on a new connection.
    pub fn poll_stale(&mut self, cx: &Context<'_>) -> Poll<()> {
        match self {
            Self::Http1(_) => Poll::Pending,
            Self::Http2(stream) => stream.poll_stale(cx),
        }
    }

    /// Ready once closing would lose nothing of the request.
    pub fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match self {
            Self::Http1(connection) => connection.http1.transport.poll_drain(cx).map(drop),
            Self::Http2(_) => Poll::Ready(()),
        }
    }

    /// When the server's TCP last took data from us.
    pub fn last_delivery(&self) -> Duration {
        match self {
            Self::Http1(connection) => connection.http1.transport.stream.progress().last_delivery,
            Self::Http2(stream) => stream.sender.last_delivery(),
        }
    }

    /// Whether it carries a login that only this client may use.
    pub fn is_private(&self) -> bool {
        matches!(self, Self::Http1(connection) if connection.is_private)
    }

    /// Tells the server that the rest of the request's body will not come.
    pub fn stop_upload(&mut self) {
        match self {
            Self::Http1(connection) => {
                let cx = &mut Context::from_waker(Waker::noop());
                let _ = connection.http1.transport.poll_shutdown(cx);
            }
            Self::Http2(stream) => stream.sender.stream.send_reset(Reason::CANCEL),
        }
    }

    /// The connection after a 101, which its caller now closes.
    pub fn upgraded(&mut self) -> Option<&mut Transport> {
        match self {
            Self::Http1(connection) => {
                connection.sends_close_notify = false;
                Some(&mut connection.http1.transport)
            }
            Self::Http2(_) => None,
        }
    }

    /// Resets an HTTP/1 connection. An unfinished HTTP/2 stream is reset whenever it is dropped.
    pub fn abort(self) {
        if let Self::Http1(mut connection) = self {
            connection.abort();
        }
    }
}

impl Source for Upstream {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Next<'_> {
        match self {
            Self::Http1(connection) => connection.poll_body(cx),
            Self::Http2(stream) => stream.poll_body(cx),
        }
    }

    fn raw_source(&mut self) -> Option<Raw<'_>> {
        match self {
            Self::Http1(connection) => connection.http1.raw_source(),
            Self::Http2(_) => None,
        }
    }
}

impl Sink for Upstream {
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SinkClosed>> {
        match self {
            Self::Http1(connection) => connection.http1.poll_ready(cx),
            Self::Http2(stream) => stream.sender.poll_ready(cx),
        }
    }

    fn write(&mut self, cx: &mut Context<'_>, event: Event<'_>) -> Result<(), SinkClosed> {
        match self {
            Self::Http1(connection) => connection.http1.write(cx, event),
            Self::Http2(stream) => stream.sender.write(cx, event),
        }
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SinkClosed>> {
        match self {
            Self::Http1(connection) => connection.http1.poll_flush(cx),
            Self::Http2(stream) => {
                let sender = &mut stream.sender;
                // A server that wants no more of the body resets the stream (RFC 9113, 8.1).
                if !sender.is_complete() && sender.stream.poll_reset(cx).is_ready() {
                    return Poll::Ready(Err(SinkClosed));
                }
                sender.poll_flush(cx)
            }
        }
    }

    fn is_complete(&self) -> bool {
        match self {
            Self::Http1(connection) => connection.http1.is_complete(),
            Self::Http2(stream) => stream.sender.is_complete(),
        }
    }

    fn sent(&self) -> u64 {
        match self {
            Self::Http1(connection) => connection.http1.sent(),
            Self::Http2(stream) => stream.sender.sent(),
        }
    }

    fn raw_sink(&mut self) -> Option<Raw<'_>> {
        match self {
            Self::Http1(connection) => connection.http1.raw_sink(),
            Self::Http2(_) => None,
        }
    }
}
