//! An HTTP/2 connection to a server, shared by a worker's requests, and their streams on it.
//!
//! It uses h2 directly: hyper pings at a fixed interval for as long as a stream is silent, for
//! which gRPC servers close the connection.

mod driver;

use std::{
    cell::RefCell,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use h2::{
    Reason, RecvStream,
    client::{Builder, ResponseFuture, SendRequest},
};
use http::Method;

use super::{failure::Failure, owner::Owner};
use crate::{
    clock,
    http::{Invalid, Request, Response, convert},
    net::{self, budget::Token},
    proxy::stream::{
        BodyError, Next, Transport,
        http2::{self, BodySender, SMALL_FRAMES, STREAM_WINDOW, Socket},
    },
};
use driver::{Shared, UNKNOWN_LIMIT};

const MAX_STREAMS: usize = 100;
const MAX_HEADER_SIZE: u32 = 128 * 1024;
/// How servers refuse a request that is malformed, or has too many or too large headers.
const REJECTIONS: [Reason; 4] = [
    Reason::PROTOCOL_ERROR,
    Reason::FRAME_SIZE_ERROR,
    Reason::COMPRESSION_ERROR,
    Reason::ENHANCE_YOUR_CALM,
];

pub struct Connection {
    pub owner: Owner,
    pub opened: Duration,
    sender: SendRequest<Bytes>,
    is_tls: bool,
    idle_timeout: Duration,
    shared: Rc<Shared>,
}

impl Connection {
    pub async fn open(
        stream: net::Stream,
        token: Token,
        owner: Owner,
        idle_timeout: Duration,
    ) -> Result<Rc<Self>, h2::Error> {
        let mut builder = Builder::new();
        builder
            .enable_push(false)
            .initial_max_send_streams(UNKNOWN_LIMIT)
            .max_header_list_size(MAX_HEADER_SIZE)
            .initial_window_size(STREAM_WINDOW)
            // Room for every stream, so that one slow client cannot stall the others.
            .initial_connection_window_size(STREAM_WINDOW * (MAX_STREAMS as u32 + 1))
            .max_send_buffer_size(STREAM_WINDOW as usize / 2)
            .data_frame_budget(MAX_STREAMS * SMALL_FRAMES);
        let is_tls = !stream.is_plain();
        let transport = Rc::new(RefCell::new(Transport::new(stream, None)));
        let shared = Rc::new(Shared::new(transport.clone()));
        let frames = None;
        let (sender, connection) = builder.handshake(Socket { transport, frames }).await?;
        tokio::task::spawn_local(driver::run(connection, shared.clone(), token));
        Ok(Rc::new(Self {
            owner,
            opened: clock::now(),
            sender,
            is_tls,
            idle_timeout,
            shared,
        }))
    }

    /// Whether new requests may use it.
    pub fn is_usable(&self, now: Duration) -> bool {
        self.shared.is_usable(now, self.idle_timeout)
    }

    /// Until the server's SETTINGS tell its limit, only one stream is sure to be within it.
    pub fn has_room(&self) -> bool {
        self.shared.streams.get() < self.shared.limit.get().unwrap_or(1).min(MAX_STREAMS)
    }

    pub fn knows_limit(&self) -> bool {
        self.shared.limit.get().is_some()
    }

    /// Returns once the server's limit is known, or never will be.
    pub async fn learn_limit(&self) {
        while !self.knows_limit() && !self.shared.is_retired.get() {
            self.shared.settled.notified().await;
        }
    }

    /// `reused` says that another request opened the connection.
    pub fn send(&self, request: &Request, reused: bool) -> Result<Stream, Failure> {
        let head = convert::to_request(request, self.is_tls).map_err(Failure::BadRequest)?;
        let is_ended = !request.framing.has_body();
        let Ok((response, stream)) = self.sender.clone().send_request(head, is_ended) else {
            self.shared.retire();
            let sent = false;
            return Err(Failure::Closed { reused, sent });
        };
        self.shared.add_stream();
        Ok(Stream {
            sender: BodySender::new(stream, is_ended, self.shared.transport.clone()),
            response,
            body: None,
            reused,
            waiting: None,
            shared: self.shared.clone(),
        })
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.shared.retire();
    }
}

/// One request and its response.
pub struct Stream {
    pub sender: BodySender,
    response: ResponseFuture,
    body: Option<RecvStream>,
    reused: bool,
    /// Its place among those that a missed PING wakes.
    waiting: Option<usize>,
    shared: Rc<Shared>,
}

impl Stream {
    /// Gives each interim response, and then the final one.
    pub fn poll_response(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request,
    ) -> Poll<Result<Response, Failure>> {
        let (head, is_ended) = match self.response.poll_informational(cx) {
            Poll::Ready(Some(Ok(interim))) => (interim.into_parts().0, false),
            _ => {
                let response = ready!(Pin::new(&mut self.response).poll(cx));
                let (head, body) = response
                    .map_err(|error| self.failure(&error, request))?
                    .into_parts();
                (head, self.body.insert(body).is_end_stream())
            }
        };
        self.reused = false;
        self.shared.note_stream_activity();
        let response = convert::from_response(head, request.method == Method::HEAD, is_ended);
        Poll::Ready(response.map_err(Failure::BadResponse))
    }

    fn failure(&self, error: &h2::Error, request: &Request) -> Failure {
        if error.is_library() {
            return Failure::BadResponse(Invalid::Malformed);
        }
        if !error.is_reset() {
            self.shared.retire();
        }
        // RFC 9113, 8.7: a stream beyond a GOAWAY, or a refused one, was not processed.
        let unsent = error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM);
        let is_clients_doing = match error.reason().or(self.shared.goaway.get()) {
            Some(Reason::CANCEL) => request.fields.find("grpc-timeout").is_some(),
            Some(reason) => REJECTIONS.contains(&reason),
            None => false,
        };
        if is_clients_doing {
            let (maybe_another, sent) = (self.reused && !error.is_reset(), !unsent);
            return Failure::Rejected {
                maybe_another,
                sent,
            };
        }
        Failure::Closed {
            reused: self.reused && (unsent || !error.is_reset()),
            sent: !unsent,
        }
    }

    /// Ready if the connection, which an earlier request opened, has missed a PING.
    pub fn poll_stale(&mut self, cx: &Context<'_>) -> Poll<()> {
        match self.reused {
            true => self.shared.poll_missed_ping(cx, &mut self.waiting),
            false => Poll::Pending,
        }
    }

    pub fn poll_body(&mut self, cx: &mut Context<'_>) -> Next<'static> {
        let body = self.body.as_mut().ok_or(BodyError::Incomplete)?;
        let next = ready!(http2::poll_body(body, cx));
        self.shared.note_stream_activity();
        Poll::Ready(next)
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.shared.remove_stream(self.waiting);
    }
}
