//! Moves one body from its source to its sink, no faster than the sink takes it.

use std::task::{Context, Poll, ready};

use crate::proxy::stream::{BodyError, Event, SPLICE_FROM, Sink, SinkClosed, Source};

/// Bytes that one body may move before the worker's other tasks get a turn.
const TURN: usize = 512 * 1024;
/// What a piece counts as beyond its bytes, so that tiny chunks end a turn too.
const PIECE_COST: usize = 1024;

/// What a body is waiting for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Flow {
    AwaitsSource,
    #[default]
    AwaitsSink,
    Done,
}

pub enum PumpError {
    Source(BodyError),
    Sink,
}

impl From<SinkClosed> for PumpError {
    fn from(_: SinkClosed) -> Self {
        Self::Sink
    }
}

#[derive(Default)]
pub struct Pump {
    /// Bytes taken from the source.
    pub moved: u64,
    pub flow: Flow,
    is_splicing: bool,
}

impl Pump {
    /// Ready once the sink has the whole body. Keep polling it at each wake-up, as a sink may
    /// find later that it has more to flush.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        source: &mut impl Source,
        sink: &mut impl Sink,
    ) -> Poll<Result<(), PumpError>> {
        self.flow = Flow::AwaitsSink;
        let mut spent = 0;
        while !sink.is_complete() {
            ready!(sink.poll_ready(cx))?;
            let step = match spent < TURN {
                true => self.poll_step(cx, source, sink),
                false => {
                    cx.waker().wake_by_ref();
                    Poll::Pending
                }
            };
            let Poll::Ready(count) = step else {
                ready!(sink.poll_flush(cx))?;
                self.flow = Flow::AwaitsSource;
                return Poll::Pending;
            };
            // What came before an error is sent on, if it fits.
            let count = count.inspect_err(|_| _ = sink.poll_flush(cx))?;
            self.moved += count as u64;
            spent += count + PIECE_COST;
        }
        ready!(sink.poll_flush(cx))?;
        self.flow = Flow::Done;
        Poll::Ready(Ok(()))
    }

    /// Moves one piece, and gives its size.
    fn poll_step(
        &mut self,
        cx: &mut Context<'_>,
        source: &mut impl Source,
        sink: &mut impl Sink,
    ) -> Poll<Result<usize, PumpError>> {
        if let Some(from) = source.raw_source()
            && (*from.left >= SPLICE_FROM || self.is_splicing)
            && let Some(to) = sink.raw_sink()
        {
            // No more than the body, as the next message may be right behind it.
            let most = (*from.left).min(*to.left);
            let spliced = ready!(from.transport.poll_splice(cx, to.transport, most));
            if let Some(count) = spliced.map_err(|_| PumpError::Source(BodyError::Incomplete))? {
                *from.left -= count as u64;
                *to.left -= count as u64;
                self.is_splicing = true;
                return Poll::Ready(Ok(count));
            }
        }
        let event = ready!(source.poll_next(cx)).map_err(PumpError::Source)?;
        let count = match &event {
            Event::Data { data, .. } => data.len(),
            Event::End(_) => 0,
        };
        sink.write(cx, event)?;
        Poll::Ready(Ok(count))
    }
}
