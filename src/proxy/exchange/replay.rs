//! A request's body as it is read from the client, kept while it is small enough for a retry.

use std::task::{Context, Poll, ready};

use crate::{
    http::{Fields, Framing, edits::Edits, forwarding},
    proxy::stream::{BodyError, Data, Event, Next, Raw, Source},
};

/// The largest body with which a request is sent again.
const KEPT: u64 = 64 * 1024;

pub struct Replay {
    /// Bytes read from the client so far.
    pub received: u64,
    length: Option<u64>,
    limit: u64,
    /// All that was received, unless that has been given up.
    copy: Option<Vec<u8>>,
    is_ended: bool,
    trailers: Option<Box<Fields>>,
}

impl Replay {
    /// `limit` is `max_body_size`.
    pub fn new(framing: Framing, limit: Option<u64>) -> Self {
        Self {
            received: 0,
            length: framing.length(),
            limit: limit.unwrap_or(u64::MAX),
            copy: None,
            is_ended: !framing.has_body(),
            trailers: None,
        }
    }

    /// Call it before the first read.
    pub fn keep_copy(&mut self) {
        self.copy = self.length.is_none_or(|it| it <= KEPT).then(Vec::new);
    }

    pub fn can_repeat(&self) -> bool {
        self.received == 0 || self.copy.is_some()
    }

    /// Whether the client has sent all of it.
    pub fn is_complete(&self) -> bool {
        self.is_ended || self.length == Some(self.received)
    }
}

/// The body from `position` on: first what was kept, and then what the client sends.
pub struct Reading<'a, S> {
    pub replay: &'a mut Replay,
    pub client: &'a mut S,
    pub position: u64,
    /// The request's, which trailers must not get around.
    pub edits: Edits<'a>,
}

impl<S: Source> Source for Reading<'_, S> {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Next<'_> {
        let replay = &mut *self.replay;
        if self.position < replay.received {
            let copy = replay.copy.as_deref().ok_or(BodyError::Incomplete)?;
            let start = std::mem::replace(&mut self.position, replay.received) as usize;
            return Poll::Ready(Ok(Event::Data {
                data: Data::Borrowed(&copy[start..]),
                is_last: replay.is_ended && replay.trailers.is_none(),
            }));
        }
        if !replay.is_ended {
            match ready!(self.client.poll_next(cx))? {
                Event::Data { data, is_last } => {
                    replay.received += data.len() as u64;
                    self.position = replay.received;
                    if replay.received > replay.limit {
                        return Poll::Ready(Err(BodyError::TooLarge));
                    }
                    replay.is_ended = is_last;
                    replay.copy.take_if(|_| replay.received > KEPT);
                    (replay.copy.iter_mut()).for_each(|copy| copy.extend_from_slice(&data));
                    return Poll::Ready(Ok(Event::Data { data, is_last }));
                }
                Event::End(mut trailers) => {
                    (trailers.iter_mut())
                        .for_each(|it| forwarding::remove_from_trailers(it, self.edits));
                    (replay.is_ended, replay.trailers) = (true, trailers);
                }
            }
        }
        Poll::Ready(Ok(Event::End(replay.trailers.clone())))
    }

    fn raw_source(&mut self) -> Option<Raw<'_>> {
        match self.replay.copy {
            None => self.client.raw_source(),
            Some(_) => None,
        }
    }
}
