//! Hands a tunnel to the newest process.

use std::{future::poll_fn, os::fd::AsRawFd, pin::Pin, task::Poll, time::Duration};

use super::state::Tunnel;
use crate::{
    clock,
    net::Stream,
    proxy::{
        handover::{
            batch::{Kind, LogFields, Saved, SavedLog, SavedTunnel},
            link::Verdict,
            outbox::{self, Turn},
        },
        listener::{Client, Ending, LogEntry, Side},
        upstream::Lease,
    },
};

const QUEUE_CHECK: Duration = Duration::from_millis(100);

/// A tunnel with all that belongs to it.
pub struct Moving<'a> {
    pub tunnel: &'a mut Tunnel,
    pub downstream: &'a mut Stream,
    pub upstream: &'a mut Stream,
    pub client: &'a Client,
    pub lease: &'a mut Lease,
    pub entry: &'a mut LogEntry,
    pub log_fields: LogFields,
}

/// TLS that this process terminates cannot move, since rustls imports no connection's state.
pub fn should_move(client: &Client, streams: [&Stream; 2]) -> bool {
    outbox::wants(client) && streams.iter().all(|stream| stream.is_plain())
}

impl Moving<'_> {
    /// Runs the tunnel until it has moved, or else to its end, which it then gives.
    pub async fn run(mut self) -> Option<Ending> {
        loop {
            if let Some(ending) = self.outlast_queue().await {
                return Some(ending);
            }
            let mut ticket = outbox::queue(false);
            let turn = poll_fn(|cx| match Pin::new(&mut ticket).poll(cx) {
                Poll::Ready(turn) => Poll::Ready(Ok(turn.ok())),
                Poll::Pending => self.poll(cx).map(Err),
            });
            let verdict = match turn.await {
                Ok(Some(turn)) if !turn.has_room() => Ok(Verdict::Later),
                Ok(Some(turn)) if !self.lease.is_cut() => self.offer(turn).await,
                Ok(_) => Ok(Verdict::Refused),
                Err(ending) => Err(ending),
            };
            match verdict {
                Ok(Verdict::Later) => {}
                Ok(Verdict::Taken) => return None,
                Ok(Verdict::Refused) => return Some(poll_fn(|cx| self.poll(cx)).await),
                Err(ending) => return Some(ending),
            }
        }
    }

    /// Runs the tunnel while clients wait in this process's queue. They would get the place that
    /// it leaves, although its server still has the connection.
    async fn outlast_queue(&mut self) -> Option<Ending> {
        while self.lease.pool().has_waiters() && outbox::wants(self.client) {
            let (_postponed, until) = (outbox::postpone(), clock::now() + QUEUE_CHECK);
            let ending = poll_fn(|cx| match self.poll(cx) {
                Poll::Ready(ending) => Poll::Ready(Some(ending)),
                Poll::Pending => self.client.timer.poll_until(cx, until).map(|()| None),
            });
            if let Some(ending) = ending.await {
                return Some(ending);
            }
        }
        None
    }

    fn poll(&mut self, cx: &mut std::task::Context<'_>) -> Poll<Ending> {
        let streams = [&mut *self.downstream, &mut *self.upstream];
        (self.tunnel).poll(cx, streams, self.client, self.lease, self.entry)
    }

    async fn offer(&mut self, turn: Turn) -> Result<Verdict, Ending> {
        let (tunnel, entry) = (&mut *self.tunnel, &*self.entry);
        let up = tunnel.up.collect_unsent(self.upstream);
        let (Ok(up), Ok(down)) = (up, tunnel.down.collect_unsent(self.downstream)) else {
            self.downstream.abort();
            self.upstream.abort();
            return Err(Ending(Side::Evenkeel, "reset"));
        };
        if !(self.downstream.socket().is_drained() && self.upstream.socket().is_drained()) {
            // A write has failed, which the kernel would not tell the next process again.
            return Ok(Verdict::Refused);
        }
        let saved = SavedTunnel {
            server: self.lease.pool().key_of(self.lease.server()),
            leased: self.lease.since,
            last_moved: tunnel.last_moved,
            up: tunnel.up.save(),
            down: tunnel.down.save(),
            client_closed_first: tunnel.first_to_close.map(|side| side == Side::Client),
            log: SavedLog {
                client: entry.client,
                began: entry.began,
                tries: entry.tries,
                connect_micros: entry.connect,
                queued_millis: entry.queued,
                bytes_in: entry.bytes_in,
                bytes_out: entry.bytes_out,
                fields: self.log_fields.clone(),
            },
        };
        let saved = Saved::new(self.client, Kind::Tunnel(Box::new(saved)));
        let sockets = [&self.downstream, &self.upstream].map(|it| it.tcp().as_raw_fd());
        Ok(turn.offer(saved, &sockets, [&up, &down]).await)
    }
}

/// The tunnel and its log entry as the old process left them.
pub fn restore(saved: &SavedTunnel, [to_server, to_client]: [&[u8]; 2]) -> (Tunnel, LogEntry) {
    let mut tunnel = Tunnel::new(to_server, to_client);
    tunnel.up.restore(&saved.up);
    tunnel.down.restore(&saved.down);
    tunnel.last_moved = saved.last_moved;
    tunnel.first_to_close = saved.client_closed_first.map(|is_client| match is_client {
        true => Side::Client,
        false => Side::Server,
    });
    let log = &saved.log;
    let mut entry = LogEntry::new(log.client, log.began);
    (entry.tries, entry.connect) = (log.tries, log.connect_micros);
    (entry.bytes_in, entry.bytes_out) = (log.bytes_in, log.bytes_out);
    entry.queued = log.queued_millis;
    (tunnel, entry)
}
