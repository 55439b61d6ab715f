//! An HTTP/1 client's side of one exchange.

use std::{
    io::ErrorKind,
    task::{Context, Poll, ready},
    time::Duration,
};

use http::{StatusCode, Version};

use crate::{
    clock,
    config::OnClientClose,
    http::{
        Framing, Name, Request, Response,
        http1::{Encoder, write},
    },
    proxy::{
        exchange::{After, Downstream},
        handover::outbox,
        listener::{Client, Ending, Phase},
        stream::{Event, Http1, Next, Raw, Sink, SinkClosed, Source},
    },
};

/// Bytes that may wait for the client before interim responses are dropped.
const MAX_BACKLOG: usize = 64 * 1024;
/// Bytes that are read while a request waits, to see a close behind them.
const MAX_READ_AHEAD: usize = 16 * 1024;
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// How soon a reset is first looked for, after a byte that may draw one.
const RESET_WAIT: Duration = Duration::from_millis(20);

pub struct Responder<'a> {
    client: &'a Client,
    http1: &'a mut Http1,
    version: Version,
    keep_alive: bool,
    accepts_trailers: bool,
    /// The response's body ends with the connection.
    ends_at_close: bool,
    /// The client has closed its sending side.
    is_half_closed: bool,
    /// The `H` that begins every status line has been sent ahead of the next one.
    sent_ahead: bool,
    next_check: Option<Duration>,
    /// After an upgrade the connection can move, so the client need not open another.
    pub may_move: bool,
}

impl<'a> Responder<'a> {
    /// Without a request, it can only refuse.
    pub fn new(client: &'a Client, http1: &'a mut Http1, request: Option<&Request>) -> Self {
        http1.start_body(request.map_or(Framing::Empty, |it| it.framing));
        Self {
            client,
            http1,
            version: request.map_or(Version::HTTP_11, |it| it.version),
            keep_alive: request.is_some_and(|it| it.keep_alive),
            accepts_trailers: request.is_some_and(|it| it.accepts_trailers),
            ends_at_close: false,
            is_half_closed: false,
            sent_ahead: false,
            next_check: None,
            may_move: false,
        }
    }

    /// The rest of an unread body must never be taken for the next request.
    pub fn can_continue(&self) -> bool {
        self.keep_alive && self.http1.decoder.is_done()
    }

    /// Whether the client can tell from a plain close that the body is incomplete.
    pub fn shows_truncation(&self) -> bool {
        !self.ends_at_close
    }

    fn aborts(&self) -> bool {
        self.client.listener().routes().config().on_client_close == OnClientClose::Abort
    }

    /// A body that the server is not taking is not read, so reading would not find the client gone.
    fn poll_socket_state(&mut self, cx: &mut Context<'_>) -> Poll<Ending> {
        loop {
            let at = *self
                .next_check
                .get_or_insert_with(|| clock::now() + CHECK_INTERVAL);
            ready!(self.client.timer.poll_until(cx, at));
            self.next_check = None;
            match self.http1.transport.stream.progress() {
                progress if progress.is_reset => return Poll::Ready(Ending::CLIENT_RESET),
                progress if progress.has_fin && self.aborts() => {
                    return Poll::Ready(Ending::CLIENT_CLOSED);
                }
                progress => self.is_half_closed |= progress.has_fin,
            }
        }
    }

    fn poll_read_ahead(&mut self, cx: &mut Context<'_>) -> Poll<Ending> {
        let transport = &mut self.http1.transport;
        while !self.is_half_closed && transport.input.len() < MAX_READ_AHEAD {
            self.is_half_closed = match ready!(transport.poll_fill(cx, MAX_READ_AHEAD)) {
                Ok(count) => count == 0,
                // Many TLS clients end with a bare FIN.
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => true,
                Err(_) => return Poll::Ready(Ending::CLIENT_RESET),
            };
        }
        match self.is_half_closed && self.aborts() {
            true => Poll::Ready(Ending::CLIENT_CLOSED),
            false => Poll::Pending,
        }
    }

    fn write_head(&mut self, response: &Response) {
        let output = self.http1.transport.output.tail();
        let start = output.len();
        write::response(response, self.version, output);
        if std::mem::take(&mut self.sent_ahead) {
            output.remove(start);
        }
    }
}

impl Downstream for Responder<'_> {
    fn send_interim(&mut self, response: &Response) {
        let transport = &mut self.http1.transport;
        let has_room = !transport.is_blocked && transport.output.len() < MAX_BACKLOG;
        if self.version == Version::HTTP_11 && (has_room || response.status == StatusCode::CONTINUE)
        {
            self.write_head(response);
        }
    }

    fn send_response(&mut self, response: &mut Response, after: After) -> Result<(), SinkClosed> {
        if self.accepts_trailers && response.framing.has_body() && response.fields.is_grpc() {
            // gRPC announces no trailers, and only chunks can be followed by them.
            let names = b"grpc-status, grpc-message, grpc-status-details-bin";
            response.fields.extend_list(Name::Trailer, names);
            response.framing = Framing::Chunked;
        }
        response.framing = write::response_framing(response.framing, self.version);
        self.ends_at_close = response.framing == Framing::UntilClose;
        self.keep_alive &= after == After::Continue
            && !self.ends_at_close
            && (self.client.listener().phase() == Phase::Open
                || self.may_move && outbox::wants(self.client) && !outbox::is_stalled());
        response.keep_alive = self.keep_alive;
        self.write_head(response);
        let announced = self.accepts_trailers.then_some(&response.fields);
        self.http1.encoder = Encoder::new(response.framing, announced);
        Ok(())
    }

    fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<Ending> {
        let transport = &mut self.http1.transport;
        if self.client.slot.phase(cx) == Phase::Cut {
            return Poll::Ready(Ending::DRAINED);
        }
        if !transport.is_sent() && matches!(transport.poll_flush(cx), Poll::Ready(Err(_))) {
            return Poll::Ready(Ending::CLIENT_RESET);
        }
        if !self.http1.decoder.is_done() {
            return self.poll_socket_state(cx);
        }
        self.poll_read_ahead(cx)
    }

    fn poll_gone_from_queue(&mut self, cx: &mut Context<'_>) -> Poll<Ending> {
        let mut gone = self.poll_gone(cx);
        if gone.is_pending() && !self.http1.decoder.is_done() {
            // No server is reading the body yet.
            gone = self.poll_read_ahead(cx);
        }
        if gone.is_ready() || !self.is_half_closed {
            return gone;
        }
        if !std::mem::replace(&mut self.sent_ahead, true) {
            // A socket that is closed replies with a reset, and one that is half-closed takes it.
            self.http1.transport.output.tail().push(b'H');
            let _ = self.http1.transport.poll_flush(cx);
            self.next_check = Some(clock::now() + RESET_WAIT);
        }
        // This wake-up may bring a server, so the next check would be too late.
        if self.http1.transport.stream.progress().is_reset {
            return Poll::Ready(Ending::CLIENT_RESET);
        }
        self.poll_socket_state(cx)
    }

    fn last_delivery(&self) -> Duration {
        self.http1.transport.stream.progress().last_delivery
    }
}

impl Source for Responder<'_> {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Next<'_> {
        self.http1.poll_next(cx)
    }

    fn raw_source(&mut self) -> Option<Raw<'_>> {
        self.http1.raw_source()
    }
}

impl Sink for Responder<'_> {
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SinkClosed>> {
        self.http1.poll_ready(cx)
    }

    fn write(&mut self, cx: &mut Context<'_>, event: Event<'_>) -> Result<(), SinkClosed> {
        self.http1.write(cx, event)
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SinkClosed>> {
        self.http1.poll_flush(cx)
    }

    fn is_complete(&self) -> bool {
        self.http1.is_complete()
    }

    fn sent(&self) -> u64 {
        self.http1.sent()
    }

    fn raw_sink(&mut self) -> Option<Raw<'_>> {
        self.http1.raw_sink()
    }
}
