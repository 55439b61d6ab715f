//! What every protocol offers for reading and writing a body, so that any two can be joined.

use std::{
    io,
    task::{Context, Poll},
};

use bytes::Bytes;

use super::transport::Transport;
use crate::http::{Fields, Invalid};

pub enum Data<'a> {
    Borrowed(&'a [u8]),
    Shared(Bytes),
}

impl std::ops::Deref for Data<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }
}

pub enum Event<'a> {
    /// With `is_last`, no `End` follows.
    Data {
        data: Data<'a>,
        is_last: bool,
    },
    End(Option<Box<Fields>>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BodyError {
    /// It is malformed, or its connection ended first.
    Incomplete,
    /// It ends with its TLS connection, which ended without a close_notify.
    NoCloseNotify,
    Reset(h2::Reason),
    /// It is above `max_body_size`.
    TooLarge,
}

pub type Next<'a> = Poll<Result<Event<'a>, BodyError>>;

/// With this much of a [`Raw`] body left, `splice` beats copying.
pub const SPLICE_FROM: u64 = 64 * 1024;

/// The rest of a body that is nothing but the next `left` bytes of a plain TCP connection.
pub struct Raw<'a> {
    pub transport: &'a mut Transport,
    pub left: &'a mut u64,
}

pub trait Source {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Next<'_>;

    fn raw_source(&mut self) -> Option<Raw<'_>> {
        None
    }
}

/// The recipient takes no more of the body.
pub struct SinkClosed;

pub trait Sink {
    /// Must be ready before each `write` and `finish`.
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SinkClosed>>;

    fn write(&mut self, cx: &mut Context<'_>, event: Event<'_>) -> Result<(), SinkClosed>;

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SinkClosed>>;

    /// Whether the body is complete for its recipient, perhaps before its source has said so.
    fn is_complete(&self) -> bool;

    /// Grows as the recipient takes bytes.
    fn sent(&self) -> u64;

    fn raw_sink(&mut self) -> Option<Raw<'_>> {
        None
    }
}

impl From<io::Error> for SinkClosed {
    fn from(_: io::Error) -> Self {
        Self
    }
}

impl From<h2::Error> for SinkClosed {
    fn from(_: h2::Error) -> Self {
        Self
    }
}

impl From<Invalid> for SinkClosed {
    fn from(_: Invalid) -> Self {
        Self
    }
}
