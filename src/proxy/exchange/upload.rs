//! A request's body on its way to a server.

use std::task::{Context, Poll};

use super::{
    pump::{Flow, Pump, PumpError},
    replay::{Reading, Replay},
};
use crate::{
    http::edits::Edits,
    proxy::{
        stream::{BodyError, Source},
        upstream::Upstream,
    },
};

pub struct Upload {
    pub replay: Replay,
    /// The client sent `Expect: 100-continue`, and has had no 100.
    pub expects_continue: bool,
    pump: Pump,
    /// The rest of the body will not be sent.
    pub is_stopped: bool,
}

impl Upload {
    pub fn new(replay: Replay) -> Self {
        Self {
            replay,
            expects_continue: false,
            pump: Pump::default(),
            is_stopped: false,
        }
    }

    /// For another try, if [`Replay::can_repeat`].
    pub fn restart(&mut self) {
        (self.pump, self.is_stopped) = (Pump::default(), false);
    }

    /// Sends what the server takes. The error is the client's; a server that stops reading may
    /// still respond, so what it did shows in its response.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        client: &mut impl Source,
        server: &mut Upstream,
        edits: Edits<'_>,
    ) -> Result<(), BodyError> {
        if self.is_stopped {
            return Ok(());
        }
        let (replay, position) = (&mut self.replay, self.pump.moved);
        let mut body = Reading {
            replay,
            client,
            position,
            edits,
        };
        let polled = self.pump.poll(cx, &mut body, server);
        // Spliced bytes pass `replay` by.
        self.replay.received = self.replay.received.max(self.pump.moved);
        self.is_stopped = matches!(polled, Poll::Ready(Err(_)));
        match polled {
            Poll::Ready(Err(PumpError::Source(error))) => Err(error),
            _ => Ok(()),
        }
    }

    pub fn flow(&self) -> Flow {
        match self.is_stopped {
            true => Flow::Done,
            false => self.pump.flow,
        }
    }

    /// Whether the client is holding its body back for a 100.
    pub fn awaits_continue(&self) -> bool {
        self.expects_continue && self.replay.received == 0 && !self.replay.is_complete()
    }
}
