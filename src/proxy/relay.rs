//! Moves bytes both ways between two streams, passing on half-closes and resets.

mod flow;

use std::{
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;

use super::{
    Lease,
    accept::Caller,
    access::{Account, Ending, Side},
    gate::Phase,
};
use crate::{
    clock,
    net::{self, Stream},
};
use flow::{Broken, Flow};

pub struct Relay {
    pub client: Stream,
    up: Flow,
    down: Flow,
    first_to_close: Option<Side>,
    last_moved: Duration,
}

impl Relay {
    pub fn new(client: Stream) -> Self {
        let (up, down) = Default::default();
        Self {
            client,
            up,
            down,
            first_to_close: None,
            last_moved: Duration::ZERO,
        }
    }

    /// Starts with bytes that were read before the relay took over.
    pub fn owe(&mut self, to_server: Bytes, to_client: Bytes) {
        self.up.owe(to_server);
        self.down.owe(to_client);
    }

    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        server: &mut Stream,
        lease: &mut Lease,
        caller: &Caller,
        account: &mut Account,
    ) -> Poll<Ending> {
        let gate = &caller.ticket.gate;
        let result = self.poll_flows(cx, server);
        let (bytes_in, bytes_out) = (self.up.take_read(), self.down.take_read());
        account.bytes_in += bytes_in;
        if self.last_moved.is_zero() && bytes_in == 0 {
            // The server may be the one to speak first.
            net::tcp::finish_handshake(server.tcp());
        }
        account.bytes_out += bytes_out;
        gate.tally().bytes_in.add(bytes_in);
        gate.tally().bytes_out.add(bytes_out);
        if self.up.take_moved() | self.down.take_moved() || self.last_moved.is_zero() {
            self.last_moved = clock::now();
        }
        let ending = match result {
            Poll::Ready(Ok(side)) => return Poll::Ready(Ending(side, "closed")),
            Poll::Ready(Err(side)) => Ending(side, "reset"),
            Poll::Pending if caller.ticket.phase(cx) == Phase::Cut => Ending::DRAINED,
            Poll::Pending if lease.poll_cut(cx).is_ready() => Ending::SERVER_OUT,
            Poll::Pending => {
                let deadline = self.last_moved + gate.front().config().tunnel_idle();
                ready!(caller.alarm.poll_until(cx, deadline));
                Ending::IDLE
            }
        };
        // Neither side may take a stream that was cut short for a whole one.
        let drained = self.client.socket().is_drained() && server.socket().is_drained();
        if ending != Ending::IDLE || self.up.owes() || self.down.owes() || !drained {
            self.client.abort();
            server.abort();
        }
        Poll::Ready(ending)
    }

    /// Gives the side that closed first, or the side that failed.
    fn poll_flows(
        &mut self,
        cx: &mut Context<'_>,
        server: &mut Stream,
    ) -> Poll<Result<Side, Side>> {
        let client = &mut self.client;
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
