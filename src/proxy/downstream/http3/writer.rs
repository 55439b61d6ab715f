//! The frames of a response, on their way into its stream.

use std::{
    mem,
    task::{Poll, ready},
};

use bytes::Bytes;
use quinn_proto::StreamId;

use super::link::Link;
use crate::proxy::stream::SinkClosed;

/// Frames are gathered up to this size, so that a small response is one write.
pub const GATHER: usize = 16 * 1024;

#[derive(Default)]
pub struct Writer {
    /// What the windows have not admitted yet.
    held: Bytes,
    pub end: End,
    pub sent: u64,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum End {
    #[default]
    NotYet,
    /// It follows what has been written.
    Due,
    Sent,
}

impl Writer {
    /// `gathered` are the frames that follow those that it holds.
    pub fn has_room(&self, gathered: &[u8]) -> bool {
        self.held.is_empty() && gathered.len() < GATHER
    }

    pub fn poll_flush(
        &mut self,
        link: &Link,
        id: StreamId,
        gathered: &mut Vec<u8>,
    ) -> Poll<Result<(), SinkClosed>> {
        while !(self.held.is_empty() && gathered.is_empty()) {
            if self.held.is_empty() {
                self.held = mem::take(gathered).into();
            }
            let before = self.held.len();
            let written = link.write(id, &mut self.held);
            self.sent += (before - self.held.len()) as u64;
            ready!(written)?;
        }
        if self.end == End::Due {
            let finished = link.quic.borrow_mut().send_stream(id).finish();
            finished.map_err(|_| SinkClosed)?;
            self.end = End::Sent;
            link.send_soon();
        }
        Poll::Ready(Ok(()))
    }
}
