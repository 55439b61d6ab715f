//! An HTTP/2 client's side of one exchange.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use h2::{Reason, RecvStream, server::SendResponse};
use http::StatusCode;

use crate::{
    http::{Response, convert},
    proxy::{
        exchange::{After, Downstream, HttpClient},
        listener::{Ending, Phase, Watch},
        stream::{
            BodyError, Event, Next, Sink, SinkClosed, Source, Transport,
            http2::{BodySender, poll_body},
        },
    },
};

/// What a connection's task and its streams' tasks share.
pub struct Shared {
    pub client: HttpClient,
    pub transport: Rc<RefCell<Transport>>,
    /// Streams that have a task.
    pub streams: Cell<usize>,
    /// When a byte last moved.
    pub last_activity: Cell<Duration>,
    /// Wakes the connection's task.
    pub task: RefCell<Waker>,
}

pub struct Responder {
    /// Why the stream is to be reset even after a complete response.
    pub reset_after: Option<Reason>,
    body: RecvStream,
    /// What [`Self::has_no_body`] had to read.
    peeked: Option<Box<Result<Event<'static>, BodyError>>>,
    respond: SendResponse<Bytes>,
    /// From the response's headers on.
    sender: Option<BodySender>,
    watch: Watch,
    shared: Rc<Shared>,
}

impl Responder {
    pub fn new(shared: Rc<Shared>, body: RecvStream, respond: SendResponse<Bytes>) -> Self {
        shared.streams.set(shared.streams.get() + 1);
        Self {
            reset_after: None,
            body,
            peeked: None,
            respond,
            sender: None,
            watch: shared.client.tcp.listener().watch(),
            shared,
        }
    }

    /// Some clients end a request that has no body with an empty DATA frame.
    pub fn has_no_body(&mut self) -> bool {
        if self.body.is_end_stream() {
            return true;
        }
        match poll_body(&mut self.body, &mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Ok(Event::End(None))) => return true,
            Poll::Ready(Ok(Event::Data { data, is_last })) if data.is_empty() => return is_last,
            Poll::Ready(next) => self.peeked = Some(Box::new(next)),
            Poll::Pending => {}
        }
        false
    }

    pub fn reset(&mut self, reason: Reason) {
        self.respond.send_reset(reason);
    }

    fn sender(&mut self) -> Result<&mut BodySender, SinkClosed> {
        self.sender.as_mut().ok_or(SinkClosed)
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        if self.shared.streams.replace(self.shared.streams.get() - 1) == 1 {
            self.shared.task.borrow().wake_by_ref();
        }
    }
}

impl Downstream for Responder {
    fn send_interim(&mut self, response: &Response) {
        if (!self.shared.transport.borrow().is_blocked || response.status == StatusCode::CONTINUE)
            && let Ok(response) = convert::to_response(response)
        {
            // A stream that takes none has been reset, which `poll_gone` finds.
            let _ = self.respond.send_informational(response);
        }
    }

    fn send_response(&mut self, response: &mut Response, after: After) -> Result<(), SinkClosed> {
        let (head, has_body) = (convert::to_response(response)?, response.framing.has_body());
        // A stream that both sides have ended can no longer be reset.
        let ends_stream = after != After::Reset;
        self.reset_after = (!ends_stream).then_some(Reason::PROTOCOL_ERROR);
        let stream = self.respond.send_response(head, ends_stream && !has_body)?;
        let sender = BodySender::new(stream, !has_body, self.shared.transport.clone());
        let sender = self.sender.insert(sender);
        sender.ends_stream = ends_stream;
        Ok(())
    }

    fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<Ending> {
        if self.watch.phase(cx) == Phase::Cut {
            return Poll::Ready(Ending::DRAINED);
        }
        let reset = match &mut self.sender {
            Some(sender) => sender.stream.poll_reset(cx),
            None => self.respond.poll_reset(cx),
        };
        reset.map(|_| Ending::CLIENT_CLOSED)
    }

    fn last_delivery(&self) -> Duration {
        self.sender
            .as_ref()
            .map_or(Duration::ZERO, BodySender::last_delivery)
    }

    fn last_shared_activity(&self) -> Duration {
        self.shared.last_activity.get()
    }
}

impl Source for Responder {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Next<'_> {
        match self.peeked.take() {
            Some(next) => Poll::Ready(*next),
            None => poll_body(&mut self.body, cx),
        }
    }
}

impl Sink for Responder {
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SinkClosed>> {
        self.sender()?.poll_ready(cx)
    }

    fn write(&mut self, cx: &mut Context<'_>, event: Event<'_>) -> Result<(), SinkClosed> {
        self.sender()?.write(cx, event)
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SinkClosed>> {
        self.sender()?.poll_flush(cx)
    }

    fn is_complete(&self) -> bool {
        self.sender.as_ref().is_some_and(Sink::is_complete)
    }

    fn sent(&self) -> u64 {
        self.sender.as_ref().map_or(0, Sink::sent)
    }
}
