//! An HTTP/3 client's side of one exchange.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    task::{Context, Poll, ready},
    time::Duration,
};

use h2::Reason;
use http::StatusCode;
use quinn_proto::StreamId;

use super::{
    link::{Link, StreamState},
    reader::{Ended, Reader},
    writer::{End, GATHER, Writer},
};
use crate::{
    http::{
        Invalid, Request, Response, convert,
        http3::{Code, Fault, RequestCodec, Session},
    },
    proxy::{
        exchange::{After, Downstream, HttpClient},
        listener::{Ending, Phase, Watch},
        stream::{BodyError, Data, Event, Next, Sink, SinkClosed, Source},
    },
};

/// What a connection's task and its streams' tasks share.
pub struct Shared {
    pub client: HttpClient,
    pub link: Rc<Link>,
    pub session: RefCell<Session>,
    /// Streams whose headers have come. One that sends them slowly keeps no connection open.
    pub requests: Cell<usize>,
    /// A request has ended since the connection's last turn.
    pub has_served: Cell<bool>,
    pub last_packet: Cell<Duration>,
    /// Its time to drain is up, which for a socket can be so while its listener goes on.
    pub is_cut: Cell<bool>,
}

pub struct Responder {
    /// What the client is told about each side of the stream that has not ended at the drop.
    code: Code,
    shared: Rc<Shared>,
    id: StreamId,
    reader: Reader,
    codec: RequestCodec,
    /// What had to be read to tell whether there is a body, or why that broke.
    peeked: Option<Box<Result<Event<'static>, BodyError>>>,
    writer: Writer,
    has_request: bool,
    has_response: bool,
    watch: Watch,
}

impl Responder {
    pub fn new(shared: Rc<Shared>, id: StreamId) -> Self {
        (shared.link.streams.borrow_mut()).insert(id, StreamState::default());
        let codec = RequestCodec::new(&shared.session.borrow());
        Self {
            code: Code::H3_INTERNAL_ERROR,
            id,
            reader: Reader::default(),
            codec,
            peeked: None,
            writer: Writer::default(),
            has_request: false,
            has_response: false,
            watch: shared.client.tcp.listener().watch(),
            shared,
        }
    }

    /// Gives `None` if no request will come. It must be the first call of the stream's task.
    pub fn poll_request(&mut self, cx: &Context<'_>) -> Poll<Option<Result<Request, Invalid>>> {
        let link = &self.shared.link;
        if let Some(stream) = link.streams.borrow_mut().get_mut(&self.id) {
            stream.task.get_or_insert_with(|| cx.waker().clone());
        }
        let request = loop {
            let Ok(bytes) = ready!(self.reader.poll(link, self.id)) else {
                return Poll::Ready(None);
            };
            let request = (self.codec).read_headers(bytes, &mut self.shared.session.borrow_mut());
            match request {
                Ok(None) => {}
                Ok(Some(request)) => break convert::with_framing(request, self.has_no_body()),
                Err(Fault::Message(invalid)) => break Err(invalid),
                Err(Fault::Connection(code)) => {
                    link.close(code);
                    return Poll::Ready(None);
                }
            }
        };
        self.has_request = true;
        self.shared.requests.set(self.shared.requests.get() + 1);
        Poll::Ready(Some(request))
    }

    fn has_no_body(&mut self) -> bool {
        match self.poll_body() {
            Poll::Ready(Ok(Event::End(None))) => return true,
            Poll::Ready(next) => self.peeked = Some(Box::new(next)),
            Poll::Pending => {}
        }
        false
    }

    fn poll_body(&mut self) -> Next<'static> {
        let link = &self.shared.link;
        let fault = loop {
            let piece = match ready!(self.reader.poll(link, self.id)) {
                Ok(bytes) => self.codec.read_body(bytes),
                Err(Ended::Reset) => return Poll::Ready(Err(BodyError::Reset(Reason::CANCEL))),
                Err(Ended::Finished) => match self.codec.read_end() {
                    Ok(trailers) => return Poll::Ready(Ok(Event::End(trailers))),
                    Err(fault) => Err(fault),
                },
            };
            match piece {
                Ok(None) => {}
                Ok(Some(piece)) => {
                    // Trailers come after the last piece, so there are none to lose here.
                    let is_last = self.reader.is_finished() && self.codec.read_end().is_ok();
                    let data = Data::Shared(piece);
                    return Poll::Ready(Ok(Event::Data { data, is_last }));
                }
                Err(fault) => break fault,
            }
        };
        if let Fault::Connection(code) = fault {
            link.close(code);
        }
        // The codec cannot go on, so the error stays.
        self.peeked = Some(Box::new(Err(BodyError::Incomplete)));
        Poll::Ready(Err(BodyError::Incomplete))
    }

    /// Ends the sides of the stream that are still open.
    pub fn reset(mut self, code: Code) {
        self.code = code;
    }

    fn has_room(&self) -> bool {
        self.writer.has_room(&self.codec.output())
    }

    fn flush(&mut self) -> Poll<Result<(), SinkClosed>> {
        (self.writer).poll_flush(&self.shared.link, self.id, &mut self.codec.output())
    }

    pub fn is_cancelled(&self) -> bool {
        let link = &self.shared.link;
        // A client that has a response may give up its upload, and still read on.
        let is_reset = !self.has_response && self.reader.ended == Some(Ended::Reset);
        is_reset
            || link.closed().is_some()
            || (link.streams.borrow().get(&self.id)).is_some_and(|it| it.is_stopped)
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        let (shared, link) = (&self.shared, &self.shared.link);
        if self.writer.end != End::Sent {
            link.reset(self.id, self.code);
        }
        // The end of a body of known length may have come and not been read.
        if self.reader.ended.is_none() {
            let _ = self.reader.poll(link, self.id);
        }
        if self.reader.ended.is_none() {
            link.stop(self.id, self.code);
        }
        link.streams.borrow_mut().remove(&self.id);
        if self.has_request {
            shared.has_served.set(true);
            shared.requests.set(shared.requests.get() - 1);
        }
        if shared.requests.get() == 0 {
            link.wake();
        }
    }
}

impl Downstream for Responder {
    const IS_HTTP3: bool = true;

    fn send_interim(&mut self, response: &Response) {
        if (self.has_room() || response.status == StatusCode::CONTINUE)
            && self.codec.write_response(response).is_ok()
        {
            // A stream that takes none has been stopped, which `poll_gone` finds.
            let _ = self.flush();
        }
    }

    fn send_response(&mut self, response: &mut Response, after: After) -> Result<(), SinkClosed> {
        self.has_response = true;
        self.code = match after {
            After::Reset => Code::H3_MESSAGE_ERROR,
            After::Continue | After::Close => Code::H3_NO_ERROR,
        };
        let has_body = response.framing.has_body();
        let body = (response.framing.length()).filter(|&it| has_body && it <= GATHER as u64);
        self.codec
            .output()
            .reserve(256 + body.unwrap_or(0) as usize);
        self.codec
            .write_response(response)
            .map_err(|_| SinkClosed)?;
        if !has_body {
            self.writer.end = End::Due;
        }
        Ok(())
    }

    fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<Ending> {
        if self.watch.phase(cx) == Phase::Cut || self.shared.is_cut.get() {
            return Poll::Ready(Ending::DRAINED);
        }
        if self.is_cancelled() {
            return Poll::Ready(Ending::CLIENT_CLOSED);
        }
        if !self.has_response {
            let _ = self.flush();
        }
        Poll::Pending
    }

    /// Each acknowledgement makes room for a write, so no delivery goes unseen.
    fn last_delivery(&self) -> Duration {
        Duration::ZERO
    }

    fn last_shared_activity(&self) -> Duration {
        self.shared.last_packet.get()
    }
}

impl Source for Responder {
    fn poll_next(&mut self, _: &mut Context<'_>) -> Next<'_> {
        if let Some(Err(error)) = self.peeked.as_deref() {
            return Poll::Ready(Err(*error));
        }
        match self.peeked.take() {
            Some(next) => Poll::Ready(*next),
            None => self.poll_body(),
        }
    }
}

impl Sink for Responder {
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SinkClosed>> {
        match self.has_room() {
            true => Poll::Ready(Ok(())),
            false => self.poll_flush(cx),
        }
    }

    fn write(&mut self, _: &mut Context<'_>, event: Event<'_>) -> Result<(), SinkClosed> {
        match &event {
            Event::Data { data, .. } => self.codec.write_data(data),
            Event::End(Some(trailers)) => self
                .codec
                .write_trailers(trailers)
                .map_err(|_| SinkClosed)?,
            Event::End(None) => {}
        }
        if !matches!(event, Event::Data { is_last: false, .. }) {
            self.writer.end = End::Due;
        }
        Ok(())
    }

    fn poll_flush(&mut self, _: &mut Context<'_>) -> Poll<Result<(), SinkClosed>> {
        self.flush()
    }

    fn is_complete(&self) -> bool {
        self.writer.end != End::NotYet
    }

    fn sent(&self) -> u64 {
        self.writer.sent
    }
}
