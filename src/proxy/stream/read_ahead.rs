//! Looks at the start of a body without waiting for it.

use std::task::{Context, Poll, Waker};

use super::body::{BodyError, Data, Event, Next, Source};

/// What was taken from a source, and has yet to be passed on.
#[derive(Default)]
pub struct ReadAhead {
    bytes: Vec<u8>,
    /// An `End` or an error, which follows the bytes.
    end: Option<Result<Event<'static>, BodyError>>,
}

impl ReadAhead {
    /// Takes what has already arrived, until it has `enough`.
    pub fn new(source: &mut impl Source, enough: usize) -> Self {
        let (mut this, mut cx) = (Self::default(), Context::from_waker(Waker::noop()));
        while this.end.is_none()
            && this.bytes.len() < enough
            && let Poll::Ready(next) = source.poll_next(&mut cx)
        {
            this.end = match next {
                Ok(Event::Data { data, is_last }) => {
                    this.bytes.extend_from_slice(&data);
                    is_last.then_some(Ok(Event::End(None)))
                }
                Ok(Event::End(trailers)) => Some(Ok(Event::End(trailers))),
                Err(error) => Some(Err(error)),
            };
        }
        this
    }

    /// The body's length, if all of it has arrived.
    pub fn length(&self) -> Option<u64> {
        self.end.as_ref().map(|_| self.bytes.len() as u64)
    }

    /// The whole body: what was taken, and then the rest of `source`.
    pub fn before<'a>(&'a mut self, source: &'a mut impl Source) -> impl Source {
        Rejoined(self, source)
    }
}

struct Rejoined<'a, S>(&'a mut ReadAhead, &'a mut S);

impl<S: Source> Source for Rejoined<'_, S> {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Next<'_> {
        let Self(ahead, source) = self;
        if !ahead.bytes.is_empty() {
            let data = Data::Shared(std::mem::take(&mut ahead.bytes).into());
            let is_last = matches!(ahead.end, Some(Ok(Event::End(None))));
            return Poll::Ready(Ok(Event::Data { data, is_last }));
        }
        match ahead.end.take() {
            Some(end) => Poll::Ready(end),
            None => source.poll_next(cx),
        }
    }
}
