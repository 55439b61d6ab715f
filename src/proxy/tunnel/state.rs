//! Moves bytes both ways between two streams, passing on half-closes and resets.

use std::{
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;

use super::flow::{Broken, Flow};
use crate::{
    clock,
    net::{self, Stream},
    proxy::{
        listener::{Client, Ending, LogEntry, Phase, Side},
        upstream::Lease,
    },
};

pub struct Tunnel {
    pub(super) up: Flow,
    pub(super) down: Flow,
    pub(super) first_to_close: Option<Side>,
    pub(super) last_moved: Duration,
}

impl Tunnel {
    /// It starts with bytes that were read before it took over.
    pub fn new(to_server: &[u8], to_client: &[u8]) -> Self {
        let flow = |bytes: &[u8]| {
            let mut flow = Flow::default();
            if !bytes.is_empty() {
                flow.queue(Bytes::copy_from_slice(bytes));
            }
            flow
        };
        Self {
            up: flow(to_server),
            down: flow(to_client),
            first_to_close: None,
            last_moved: Duration::ZERO,
        }
    }

    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        [downstream, upstream]: [&mut Stream; 2],
        client: &Client,
        lease: &mut Lease,
        entry: &mut LogEntry,
    ) -> Poll<Ending> {
        let listener = client.listener();
        // Not one more byte may reach a former primary.
        let result = match lease.is_cut() {
            true => Poll::Pending,
            false => self.poll_flows(cx, downstream, upstream),
        };
        let (bytes_in, bytes_out) = (self.up.take_read(), self.down.take_read());
        entry.bytes_in += bytes_in;
        if self.last_moved.is_zero() && bytes_in == 0 {
            // The server may be the one to speak first.
            net::tcp::finish_handshake(upstream.tcp());
        }
        entry.bytes_out += bytes_out;
        listener.tally().bytes_in.add(bytes_in);
        listener.tally().bytes_out.add(bytes_out);
        if self.up.take_moved() | self.down.take_moved() || self.last_moved.is_zero() {
            self.last_moved = clock::now();
        }
        let ending = match result {
            Poll::Ready(Ok(side)) => return Poll::Ready(Ending(side, "closed")),
            Poll::Ready(Err(side)) => Ending(side, "reset"),
            Poll::Pending if client.slot.phase(cx) == Phase::Cut => Ending::DRAINED,
            Poll::Pending if lease.poll_cut(cx).is_ready() => Ending::SERVER_OUT,
            Poll::Pending => {
                let idle = listener.routes().config().tunnel_idle();
                let delivered =
                    || (downstream.progress().last_delivery).max(upstream.progress().last_delivery);
                ready!((client.timer).poll_idle(cx, &mut self.last_moved, idle, delivered));
                Ending::IDLE
            }
        };
        // Neither side may take a stream that was cut short for a whole one.
        let drained = downstream.socket().is_drained() && upstream.socket().is_drained();
        if ending != Ending::IDLE || self.up.has_backlog() || self.down.has_backlog() || !drained {
            downstream.abort();
            upstream.abort();
        }
        Poll::Ready(ending)
    }

    /// Gives the side that closed first, or the side that failed.
    fn poll_flows(
        &mut self,
        cx: &mut Context<'_>,
        client: &mut Stream,
        server: &mut Stream,
    ) -> Poll<Result<Side, Side>> {
        let up = self.up.poll_move(cx, client, server);
        // Even after a failure: what the server said before its reset should arrive.
        let down = self.down.poll_move(cx, server, client);
        match (up, down) {
            (Poll::Ready(Err(Broken::Source)), _) | (_, Poll::Ready(Err(Broken::Sink))) => {
                return Poll::Ready(Err(Side::Client));
            }
            (Poll::Ready(Err(_)), _) | (_, Poll::Ready(Err(_))) => {
                return Poll::Ready(Err(Side::Server));
            }
            _ => {}
        }
        let (up, down) = (up.is_ready(), down.is_ready());
        if !up && !down {
            return Poll::Pending;
        }
        let first =
            *self
                .first_to_close
                .get_or_insert(if up { Side::Client } else { Side::Server });
        let both = up && down;
        let up = up
            && self
                .up
                .poll_pass_end(cx, server, both)
                .map_err(|_| Side::Server)?
                .is_ready();
        let down = down
            && self
                .down
                .poll_pass_end(cx, client, both)
                .map_err(|_| Side::Client)?
                .is_ready();
        if up && down {
            Poll::Ready(Ok(first))
        } else {
            Poll::Pending
        }
    }
}
