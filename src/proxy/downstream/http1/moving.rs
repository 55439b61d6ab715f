//! Hands a plain HTTP/1 connection to the newest process, between two requests.

use std::{
    os::fd::AsRawFd,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use crate::{
    clock,
    proxy::{
        handover::{
            batch::{Kind, Saved, SavedHttp1},
            link::Verdict,
            outbox::{self, Ticket, Turn},
        },
        listener::Client,
        stream::Transport,
    },
};

/// How long a busy client's next request waits for the connection's turn. Without this wait, a
/// client that is never idle would never move.
const PAUSE: Duration = Duration::from_millis(25);

/// A connection's wait for its turn, which a request ends.
pub struct Wait {
    ticket: Option<Ticket>,
    paused_until: Option<Duration>,
}

pub enum Step {
    Turn(Turn),
    /// It is not its turn yet, so it serves its client.
    Serve,
    /// Nothing moves any more.
    Stay,
}

impl Wait {
    pub fn new(is_busy: bool) -> Self {
        Self {
            ticket: None,
            paused_until: (is_busy && !outbox::is_stalled()).then(|| clock::now() + PAUSE),
        }
    }

    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        client: &Client,
        transport: &mut Transport,
    ) -> Poll<Step> {
        // The last response goes out from here.
        if self.ticket.is_none() && matches!(transport.poll_drain(cx), Poll::Ready(Ok(()))) {
            self.ticket = Some(outbox::queue(self.paused_until.is_some()));
        }
        if let Some(Poll::Ready(turn)) = self.ticket.as_mut().map(|it| Pin::new(it).poll(cx)) {
            return Poll::Ready(turn.map_or(Step::Stay, Step::Turn));
        }
        match self.paused_until {
            Some(until) => client.timer.poll_until(cx, until).map(|()| Step::Serve),
            None => Poll::Ready(Step::Serve),
        }
    }
}

/// What has come of the next request goes along.
pub async fn offer(
    turn: Turn,
    client: &Client,
    transport: &Transport,
    saved: SavedHttp1,
) -> Verdict {
    if !turn.has_room() {
        return Verdict::Later;
    }
    let saved = Saved::new(client, Kind::Http1(saved));
    let socket = transport.stream.tcp().as_raw_fd();
    turn.offer(saved, &[socket], [&transport.input, &[]]).await
}
