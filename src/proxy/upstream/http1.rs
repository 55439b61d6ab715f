//! An HTTP/1.1 connection to a server. It has no task: the request that holds it drives it.

use std::task::{Context, Poll, Waker, ready};

use http::{Method, StatusCode};

use super::{failure::Failure, owner::Owner};
use crate::{
    http::{
        Invalid, Name, Request, Response,
        http1::{Encoder, Parser, blank_lines, write},
    },
    net::{Stream, budget::Token},
    proxy::stream::{BodyError, Event, Http1, Next, Source, Transport},
};

const MAX_HEADER_SIZE: usize = 128 * 1024;

pub struct Connection {
    pub http1: Http1,
    pub owner: Owner,
    /// That of the server's idle connections when it was opened.
    pub generation: u32,
    /// It has carried a login that holds for the whole connection.
    pub is_private: bool,
    pub requires_close_notify: bool,
    parser: Parser,
    /// Nothing has come since it was taken from the idle connections.
    may_be_stale: bool,
    /// The request has `Expect`, and the server has not asked for its body.
    owes_continue: bool,
    /// Whether another request may follow this exchange, if both bodies are complete.
    keep_alive: bool,
    /// Whether dropping it sends a close_notify.
    pub sends_close_notify: bool,
    _token: Token,
}

impl Connection {
    pub fn new(stream: Stream, token: Token, owner: Owner, generation: u32) -> Self {
        Self {
            http1: Http1::new(Transport::new(stream, None)),
            owner,
            generation,
            is_private: false,
            requires_close_notify: true,
            parser: Parser::default(),
            may_be_stale: false,
            owes_continue: false,
            keep_alive: true,
            sends_close_notify: true,
            _token: token,
        }
    }

    /// Only buffers the headers. They leave with the first flush of the body, even an empty one.
    pub fn send(&mut self, request: &Request) {
        write::request(request, self.http1.transport.output.tail());
        self.http1.encoder = Encoder::new(request.framing, Some(&request.fields));
        self.may_be_stale = self.http1.transport.received > 0;
        self.owes_continue = request.fields.has(Name::Expect);
        // A server that declines an upgrade may not have read the body as one.
        self.keep_alive = request.upgrade().is_none() || !request.framing.has_body();
    }

    /// Gives each interim response, and then the final one.
    pub fn poll_response(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request,
    ) -> Poll<Result<Response, Failure>> {
        let to_head = request.method == Method::HEAD;
        let response = loop {
            let input = &mut self.http1.transport.input;
            input.consume(blank_lines(input));
            if !input.is_empty() {
                self.may_be_stale = false;
                let parsed = self.parser.response(input, MAX_HEADER_SIZE, to_head);
                if let Some((response, length)) = parsed.map_err(Failure::BadResponse)? {
                    input.consume(length);
                    break response;
                }
            }
            if !matches!(ready!(self.http1.poll_fill_head(cx)), Ok(1..)) {
                let (reused, sent) = (self.may_be_stale, true);
                return Poll::Ready(Err(match self.http1.transport.input.is_empty() {
                    true => Failure::Closed { reused, sent },
                    false => Failure::BadResponse(Invalid::Malformed),
                }));
            }
        };
        if !response.fits(request) {
            return Poll::Ready(Err(Failure::BadResponse(Invalid::Malformed)));
        }
        self.owes_continue &= response.status != StatusCode::CONTINUE;
        // A server that responds early may take the rest of the body for the start of the next
        // request, which must never be another client's.
        let is_early =
            !response.is_interim() && (self.owes_continue || !self.http1.encoder.is_done());
        self.keep_alive &= response.keep_alive && (!is_early || self.is_private);
        self.http1.start_body(response.framing);
        Poll::Ready(Ok(response))
    }

    pub fn poll_body(&mut self, cx: &mut Context<'_>) -> Next<'_> {
        Poll::Ready(match ready!(self.http1.poll_next(cx)) {
            Err(BodyError::NoCloseNotify) if !self.requires_close_notify => Ok(Event::End(None)),
            next => next,
        })
    }

    /// Whether it is between requests, and the server has sent nothing more and has not closed.
    pub fn is_reusable(&mut self) -> bool {
        let Http1 {
            transport,
            decoder,
            encoder,
            ..
        } = &mut self.http1;
        transport.input.release();
        (self.keep_alive && decoder.is_done() && encoder.is_done())
            && transport.is_sent()
            && transport.is_quiet()
    }

    /// Makes its close a reset.
    pub fn abort(&mut self) {
        self.http1.transport.stream.abort();
        self.sends_close_notify = false;
    }
}

impl Drop for Connection {
    /// A TLS server logs an error for a connection that ends without a close_notify.
    fn drop(&mut self) {
        let transport = &mut self.http1.transport;
        if self.sends_close_notify && !transport.stream.is_plain() {
            let _ = transport.poll_shutdown(&mut Context::from_waker(Waker::noop()));
        }
    }
}
