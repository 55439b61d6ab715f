//! Compresses a body on its way from a source.

use std::{
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use tokio::task::{JoinHandle, spawn_local, yield_now};

use super::{
    body::{BodyError, Data, Event, Next, Source},
    buffer::Buffer,
    encoder::{Encoder, Flush},
    transport::Traffic,
};
use crate::http::{Fields, compression};

/// Bytes that one body may compress before the worker's other requests get a turn.
const TURN: usize = 64 * 1024;
/// What a piece counts as beyond its bytes, so that tiny chunks end a turn too.
const PIECE_COST: usize = 64;

pub struct Compressor {
    /// Given back at the end of the input, however long the client then takes to read.
    encoder: Option<Encoder>,
    output: Buffer,
    /// The encoder holds input that the client cannot decode yet.
    needs_flush: bool,
    trailers: Option<Box<Fields>>,
    spent: usize,
    /// Ends once the worker has looked for other work. A plain wake-up would not do: the runtime
    /// asks the kernel for events only after hundreds of those.
    pause: Option<JoinHandle<()>>,
    traffic: Rc<Traffic>,
}

impl Compressor {
    pub fn new(encoder: Encoder, traffic: Rc<Traffic>) -> Self {
        Self {
            encoder: Some(encoder),
            output: Buffer::default(),
            needs_flush: false,
            trailers: None,
            spent: 0,
            pause: None,
            traffic,
        }
    }

    /// `source`, compressed.
    pub fn over<'a>(&'a mut self, source: &'a mut impl Source) -> impl Source {
        Compressed(self, source)
    }

    /// Gives the source's next piece to the encoder, or flushes that if the source has paused.
    fn poll_encode(
        &mut self,
        cx: &mut Context<'_>,
        source: &mut impl Source,
    ) -> Poll<Result<(), BodyError>> {
        if self.spent >= TURN {
            let pause = self.pause.get_or_insert_with(|| spawn_local(yield_now()));
            let _ = ready!(Pin::new(pause).poll(cx));
            (self.spent, self.pause) = (0, None);
        }
        let nothing = Data::Borrowed(&[]);
        let (data, flush) = match source.poll_next(cx)? {
            Poll::Ready(Event::Data {
                data,
                is_last: false,
            }) => (data, Flush::No),
            Poll::Ready(Event::Data {
                data,
                is_last: true,
            }) => (data, Flush::Finish),
            Poll::Ready(Event::End(trailers)) => {
                self.trailers = trailers;
                (nothing, Flush::Finish)
            }
            Poll::Pending if self.needs_flush => (nothing, Flush::Now),
            Poll::Pending => return Poll::Pending,
        };
        let encoder = self.encoder.as_mut().ok_or(BodyError::Incomplete)?;
        (encoder.encode(&data, flush, self.output.tail())).map_err(|_| BodyError::Incomplete)?;
        self.spent += data.len() + PIECE_COST;
        self.needs_flush = flush == Flush::No;
        if flush == Flush::Finish {
            self.encoder = None;
        }
        let tally = &self.traffic.tally().compression;
        tally.bytes_in.add(data.len() as u64);
        tally.bytes_out.add(self.output.len() as u64);
        Poll::Ready(Ok(()))
    }
}

struct Compressed<'a, S>(&'a mut Compressor, &'a mut S);

impl<S: Source> Source for Compressed<'_, S> {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Next<'_> {
        let Self(this, source) = self;
        while this.output.is_empty() {
            if this.encoder.is_none() {
                let mut trailers = this.trailers.take();
                (trailers.iter_mut()).for_each(|fields| compression::remove_stale(fields));
                return Poll::Ready(Ok(Event::End(trailers.filter(|fields| fields.len() > 0))));
            }
            ready!(this.poll_encode(cx, *source))?;
        }
        let (length, is_last) = (
            this.output.len(),
            this.encoder.is_none() && this.trailers.is_none(),
        );
        let data = Data::Borrowed(this.output.consume(length));
        Poll::Ready(Ok(Event::Data { data, is_last }))
    }
}

impl<S> Drop for Compressed<'_, S> {
    fn drop(&mut self) {
        self.0.output.release();
    }
}
