//! Serves a client over HTTP/1: one request after another. Between them it holds no buffer.

mod moving;
mod responder;
mod upgraded;

use std::{
    cell::RefCell,
    future::poll_fn,
    task::{Context, Poll, ready},
    time::Duration,
};

use super::{close::close, http2};
use crate::{
    clock,
    http::{
        Request,
        http1::{Parser, blank_lines},
    },
    proxy::{
        exchange::{self, End, HttpClient, LINGER, ProxyError, Upgraded},
        handover::{batch::SavedHttp1, link::Verdict, outbox},
        listener::{FIRST_BYTES, Phase},
        stream::{Http1, Transport},
    },
};
use {
    moving::{Step, Wait},
    responder::Responder,
};

/// Pipelined requests that are served before the worker's other tasks get a turn.
const PIPELINED_TURN: u8 = 16;

pub struct Connection {
    client: HttpClient,
    http1: Http1,
    parser: Parser,
    /// When the wait for the next request began, or its first byte came.
    since: Duration,
    /// `header_timeout` is running, and not `idle_timeout`.
    is_request_due: bool,
    is_first: bool,
    pipelined: u8,
    /// No newer process will take it.
    stays: bool,
}

/// What becomes of a connection that carries no more HTTP/1 requests.
enum Outcome {
    Close,
    Reset,
    Refuse(ProxyError),
    Http2,
    Tunnel(Box<Upgraded>),
    HandOver,
}

impl Connection {
    pub fn new(client: HttpClient, transport: Transport) -> Self {
        Self {
            http1: Http1::new(transport),
            parser: Parser::default(),
            since: client.tcp.accepted,
            is_request_due: true,
            is_first: true,
            pipelined: 0,
            stays: false,
            client,
        }
    }

    /// Takes up where an old process stopped.
    pub fn restore(&mut self, saved: &SavedHttp1, input: &[u8]) {
        (self.since, self.is_first) = (saved.since, saved.is_first);
        self.is_request_due = saved.is_request_due;
        if !input.is_empty() {
            self.http1.transport.input.tail().extend_from_slice(input);
            self.http1.transport.input.shrink();
        }
    }

    /// What is large is boxed, so that the task of an idle connection stays small.
    #[expect(
        clippy::manual_async_fn,
        reason = "an `async fn` keeps a second copy of `self`"
    )]
    pub fn serve(mut self) -> impl Future<Output = ()> {
        async move {
            let outcome = loop {
                let exchange = match poll_fn(|cx| self.poll_next(cx)).await {
                    Ok(request) => Box::pin(self.exchange(request)),
                    Err(outcome) => break outcome,
                };
                if let Some(outcome) = exchange.await {
                    break outcome;
                }
            };
            Box::pin(self.finish(outcome)).await;
        }
    }

    pub async fn refuse(self, error: ProxyError) {
        self.finish(Outcome::Refuse(error)).await;
    }

    /// A login that holds for the connection would be lost with its server's connection.
    fn may_move(&self) -> bool {
        !self.stays && !self.client.is_tls && self.client.private.is_empty()
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Request, Outcome>> {
        match outbox::wants(&self.client.tcp) && self.may_move() {
            true => Poll::Ready(Err(Outcome::HandOver)),
            false => self.poll_request(cx),
        }
    }

    /// Serves requests while it waits for its turn to move. Gives `HandOver` once it has moved.
    async fn hand_over(&mut self) -> Outcome {
        let mut is_busy = false;
        loop {
            let (mut wait, mut request) = (Wait::new(is_busy), None);
            let step = poll_fn(|cx| {
                if self.may_move() {
                    match ready!(wait.poll(cx, &self.client.tcp, &mut self.http1.transport)) {
                        Step::Serve => {}
                        step => return Poll::Ready(step),
                    }
                }
                request = Some(ready!(self.poll_request(cx)));
                Poll::Ready(Step::Serve)
            });
            let step = step.await;
            drop(wait);
            let verdict = match step {
                Step::Turn(turn) => {
                    let saved = SavedHttp1 {
                        since: self.since,
                        is_request_due: self.is_request_due,
                        is_first: self.is_first,
                    };
                    moving::offer(turn, &self.client.tcp, &self.http1.transport, saved).await
                }
                Step::Serve => Verdict::Later,
                Step::Stay => Verdict::Refused,
            };
            self.stays |= verdict == Verdict::Refused;
            is_busy = request.is_some();
            match request {
                None if verdict == Verdict::Taken => return Outcome::HandOver,
                None => {}
                Some(Err(outcome)) => return outcome,
                Some(Ok(request)) => {
                    if let Some(outcome) = Box::pin(self.exchange(request)).await {
                        return outcome;
                    }
                }
            }
        }
    }

    fn poll_request(&mut self, cx: &mut Context<'_>) -> Poll<Result<Request, Outcome>> {
        let (client, transport) = (&self.client.tcp, &mut self.http1.transport);
        let phase = client.slot.phase(cx);
        // The end of the last response may have come back from the batch.
        match transport.poll_flush(cx) {
            Poll::Ready(Ok(())) if phase == Phase::Cut => return Poll::Ready(Err(Outcome::Close)),
            Poll::Ready(Ok(())) => {}
            Poll::Pending if phase != Phase::Cut => {
                let timeout = client.listener().idle_timeout();
                return self.poll_idle(cx, timeout).map(|()| Err(Outcome::Reset));
            }
            _ => return Poll::Ready(Err(Outcome::Reset)),
        }
        if self.pipelined == PIPELINED_TURN {
            self.pipelined = 0;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        loop {
            if let Some(request) = self.parse()? {
                return Poll::Ready(Ok(request));
            }
            match self.http1.poll_fill_head(cx) {
                Poll::Ready(Ok(1..)) => {}
                Poll::Ready(_) => return Poll::Ready(Err(Outcome::Close)),
                Poll::Pending => return self.poll_timeout(cx, phase).map(Err),
            }
        }
    }

    fn parse(&mut self) -> Result<Option<Request>, Outcome> {
        let input = &mut self.http1.transport.input;
        // These are no activity: they neither end idleness nor start `header_timeout`.
        input.consume(blank_lines(input));
        if input.is_empty() {
            return Ok(None);
        }
        let limit = self.client.tcp.listener().routes().config().max_header_size;
        match self.parser.request(input, limit) {
            Ok(Some((request, length))) => {
                input.consume(length);
                input.release();
                Ok(Some(request))
            }
            Ok(None) => {
                if !std::mem::replace(&mut self.is_request_due, true) {
                    self.since = clock::now();
                }
                Ok(None)
            }
            Err(_)
                if self.is_first && !self.client.is_tls && input.starts_with(b"PRI * HTTP/2") =>
            {
                Err(Outcome::Http2)
            }
            Err(invalid) => Err(Outcome::Refuse(invalid.into())),
        }
    }

    fn poll_timeout(&mut self, cx: &mut Context<'_>, phase: Phase) -> Poll<Outcome> {
        let (listener, timer) = (self.client.tcp.listener(), &self.client.tcp.timer);
        match (self.is_request_due, phase) {
            (false, Phase::Stopping) => {}
            (false, _) => ready!(self.poll_idle(cx, listener.timeout(listener.idle_timeout()))),
            (true, Phase::Stopping) if self.http1.transport.input.is_empty() => {
                ready!(timer.poll_until(cx, self.since + FIRST_BYTES));
            }
            (true, _) => {
                let timeout = listener.timeout(listener.routes().config().header_timeout);
                ready!(timer.poll_until(cx, self.since + timeout));
                return Poll::Ready(Outcome::Refuse(ProxyError::HEADER_TIMEOUT));
            }
        }
        Poll::Ready(Outcome::Close)
    }

    /// A client that is still reading the last response is not idle.
    fn poll_idle(&mut self, cx: &mut Context<'_>, timeout: Duration) -> Poll<()> {
        let delivered = || self.http1.transport.stream.progress().last_delivery;
        (self.client.tcp.timer).poll_idle(cx, &mut self.since, timeout, delivered)
    }

    /// Gives `None` if another request may follow.
    async fn exchange(&mut self, mut request: Request) -> Option<Outcome> {
        let (client, timer) = (&self.client, &self.client.tcp.timer);
        let may_move = self.may_move();
        let mut responder = Responder::new(&client.tcp, &mut self.http1, Some(&request));
        responder.may_move = may_move;
        match exchange::run(client, &mut responder, timer, &mut request).await {
            End::Complete if responder.can_continue() => {}
            End::Complete => return Some(Outcome::Close),
            End::Truncated(_) if responder.shows_truncation() => return Some(Outcome::Close),
            End::Truncated(_) | End::Reset(_) => return Some(Outcome::Reset),
            End::Upgraded(upgraded) => return Some(Outcome::Tunnel(upgraded)),
        }
        (self.since, self.is_request_due, self.is_first) = (clock::now(), false, false);
        self.pipelined += u8::from(!self.http1.transport.input.is_empty());
        None
    }

    async fn finish(mut self, outcome: Outcome) {
        let outcome = match outcome {
            Outcome::HandOver => Box::pin(self.hand_over()).await,
            outcome => outcome,
        };
        let (client, http1) = (&self.client, &mut self.http1);
        let is_sending = match outcome {
            Outcome::HandOver => return,
            Outcome::Reset => return http1.transport.stream.abort(),
            Outcome::Http2 => {
                return Box::pin(http2::serve(self.client, self.http1.transport)).await;
            }
            Outcome::Tunnel(mut upgraded) => {
                return upgraded::run(&client.tcp, &mut http1.transport, &mut upgraded).await;
            }
            Outcome::Close => !http1.decoder.is_done() || !http1.transport.is_quiet(),
            Outcome::Refuse(error) => {
                let (mut responder, timer) =
                    (Responder::new(&client.tcp, http1, None), &client.tcp.timer);
                match Box::pin(exchange::refuse(client, &mut responder, timer, error)).await {
                    End::Complete => true,
                    _ => return http1.transport.stream.abort(),
                }
            }
        };
        let linger = if is_sending { LINGER } else { Duration::ZERO };
        close(&client.tcp, &RefCell::new(self.http1.transport), linger).await;
    }
}
