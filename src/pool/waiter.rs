//! One request's or connection's wait in its pool's queue.

use std::{
    task::{Poll, Waker, ready},
    time::Duration,
};

use super::{
    choice::Ask,
    lease::Lease,
    local::{Idle, Local},
    queue::{Terms, Ticket, Want},
    refusal::Refusal,
};
use crate::{clock, net::episode};

/// Dropping it leaves the queue.
pub struct Waiter<'a, T: Idle> {
    local: &'a Local<T>,
    ask: Ask<'a>,
    /// `None` once the wait is over.
    ticket: Option<Ticket>,
    /// Poll it again at this time.
    pub deadline: Duration,
}

impl<'a, T: Idle> Waiter<'a, T> {
    /// `None` if the pool has no queue. `arrived` is when the client first asked for a server, and
    /// `waited` how long it has been queued for earlier tries.
    pub fn join(
        local: &'a Local<T>,
        ask: Ask<'a>,
        arrived: Duration,
        waited: Duration,
    ) -> Option<Self> {
        let (queue, cookie) = local
            .with_config(|config| Some((config.queue.clone()?, local.stuck_to(config, &ask))))?;
        let want = Want {
            client: ask.client,
            key: ask.key,
            cookie,
            tried: ask.tried.into(),
        };
        let deadline = ask.now + queue.timeout.saturating_sub(waited);
        let is_retry = !ask.tried.is_empty();
        let terms = Terms {
            arrived,
            deadline,
            is_retry,
        };
        let ticket = Some(
            local
                .pool
                .queue
                .join(want, terms, queue.size as usize, ask.now),
        );
        Some(Self {
            local,
            ask,
            ticket,
            deadline,
        })
    }

    pub fn poll(&mut self, waker: &Waker, now: Duration) -> Poll<Result<Lease<T>, Refusal>> {
        let (pool, ticket) = (&self.local.pool, self.ticket.ok_or(Refusal::NoServer)?);
        let decision = ready!(pool.queue.poll(ticket, waker, now));
        self.ticket = None;
        let cause = match decision {
            Err(Refusal::QueueFull) => Some("the queue is at its size"),
            Err(Refusal::QueueTimeout) => Some("the queue's timeout passed"),
            _ => None,
        };
        if let Some(cause) = cause.filter(|&cause| episode::begins((cause, &pool.name), now)) {
            tracing::warn!(pool = %pool.name, "refusing clients: {cause}");
        }
        let lease = self.local.take_up(decision?);
        self.local
            .stick(lease.config(), &Ask { now, ..self.ask }, lease.server());
        Poll::Ready(Ok(lease))
    }
}

impl<T: Idle> Drop for Waiter<'_, T> {
    fn drop(&mut self) {
        let leave = |ticket| self.local.pool.queue.leave(ticket, clock::now());
        if let Some(grant) = self.ticket.and_then(leave) {
            drop(self.local.take_up(grant));
        }
    }
}
