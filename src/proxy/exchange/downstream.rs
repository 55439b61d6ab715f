//! What a client's protocol must offer to an exchange.

use std::{
    task::{Context, Poll},
    time::Duration,
};

use crate::{
    http::Response,
    proxy::{
        listener::Ending,
        stream::{Sink, SinkClosed, Source},
    },
};

/// What must follow a response.
#[derive(Clone, Copy, PartialEq)]
pub enum After {
    Continue,
    /// The request's body may never be read to its end, so an HTTP/1 connection closes.
    Close,
    /// The request was malformed, so an HTTP/2 stream is reset too (RFC 9113, 8.1.1).
    Reset,
}

/// It is the [`Source`] of the request's body and the [`Sink`] for the response's.
pub trait Downstream: Source + Sink {
    const IS_HTTP3: bool = false;

    /// A 1xx other than 100 is dropped if the client is not reading.
    fn send_interim(&mut self, response: &Response);

    fn send_response(&mut self, response: &mut Response, after: After) -> Result<(), SinkClosed>;

    /// Ready once the request is cancelled. It keeps interim responses moving, and has the task
    /// woken when a timeout is changed.
    fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<Ending>;

    /// The same while it waits in a queue, where a close must be told from a half-close.
    fn poll_gone_from_queue(&mut self, cx: &mut Context<'_>) -> Poll<Ending> {
        self.poll_gone(cx)
    }

    /// When the client's TCP last took data that this exchange may be waiting behind.
    fn last_delivery(&self) -> Duration;

    /// When a connection that carries several requests at once last moved a byte.
    fn last_shared_activity(&self) -> Duration {
        Duration::ZERO
    }
}
