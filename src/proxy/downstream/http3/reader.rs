//! The bytes that a client has sent on one stream.

use std::{
    mem,
    task::{Poll, ready},
};

use bytes::Bytes;
use quinn_proto::{ReadError, StreamId};

use super::link::Link;

#[derive(Clone, Copy, PartialEq)]
pub enum Ended {
    Finished,
    Reset,
}

#[derive(Default)]
pub struct Reader {
    chunk: Bytes,
    /// It reads one chunk ahead, to know when `chunk` is the last.
    ahead: Bytes,
    pub ended: Option<Ended>,
}

impl Reader {
    /// The next bytes, for the caller to take from. They are never empty.
    pub fn poll(&mut self, link: &Link, id: StreamId) -> Poll<Result<&mut Bytes, Ended>> {
        if self.chunk.is_empty() {
            self.chunk = mem::take(&mut self.ahead);
            if self.ended.is_none() {
                self.read(link, id);
            }
        }
        Poll::Ready(match self.chunk.is_empty() {
            true => Err(ready!(self.ended.map_or(Poll::Pending, Poll::Ready))),
            false => Ok(&mut self.chunk),
        })
    }

    /// Whether the stream is complete, and all of it has been taken.
    pub fn is_finished(&self) -> bool {
        self.ended == Some(Ended::Finished) && self.chunk.is_empty() && self.ahead.is_empty()
    }

    fn read(&mut self, link: &Link, id: StreamId) {
        let mut quic = link.quic.borrow_mut();
        let mut stream = quic.recv_stream(id);
        let Ok(mut chunks) = stream.read(true) else {
            self.ended = Some(Ended::Reset);
            return;
        };
        while self.ahead.is_empty() && self.ended.is_none() {
            match chunks.next(usize::MAX) {
                Ok(Some(next)) => {
                    link.traffic.tally().bytes_in.add(next.bytes.len() as u64);
                    match self.chunk.is_empty() {
                        true => self.chunk = next.bytes,
                        false => self.ahead = next.bytes,
                    }
                }
                Ok(None) => self.ended = Some(Ended::Finished),
                Err(ReadError::Reset(_)) => self.ended = Some(Ended::Reset),
                Err(ReadError::Blocked) => break,
            }
        }
        if chunks.finalize().should_transmit() {
            link.send_soon();
        }
    }
}
