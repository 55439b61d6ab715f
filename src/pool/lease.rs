//! The use of one server by one connection, session or request.

use std::{
    rc::Rc,
    sync::atomic::{Ordering::SeqCst, fence},
    task::{Context, Poll},
    time::Duration,
};

use super::{LocalServer, Pool, Server, Table, local::View, table::sticky_key};
use crate::{
    breaker::{self, Outcome, Permit},
    clock,
    config::{self, Strategy},
};

/// What a failure counts as in `least_latency`, so that failing fast does not attract traffic.
const FAILURE_LATENCY: Duration = Duration::from_secs(1);

/// Dropping it gives back the active count, and the breaker's permit if still unjudged.
pub struct Lease<T> {
    pub local: Rc<LocalServer<T>>,
    view: Rc<View>,
    permit: Option<Permit>,
    counted: bool,
    /// Its place among the server's wakers.
    waiting: Option<u32>,
    pub since: Duration,
}

impl<T> Lease<T> {
    pub(super) fn new(
        local: Rc<LocalServer<T>>,
        view: Rc<View>,
        permit: Option<Permit>,
        counted: bool,
        since: Duration,
    ) -> Self {
        local.tally().selected.add(1);
        local.tally().active.add(1);
        Self {
            local,
            view,
            permit,
            counted,
            waiting: None,
            since,
        }
    }

    pub fn server(&self) -> &Server {
        &self.local.server
    }

    pub fn pool(&self) -> &Pool {
        &self.view.pool
    }

    /// The table that the server was picked from.
    pub fn table(&self) -> &Table {
        &self.view.table
    }

    pub fn config(&self) -> &config::Pool {
        &self.view.table.settings.config
    }

    pub fn sticky_key(&self) -> u64 {
        sticky_key(self.server())
    }

    pub fn circuit(&self, now: Duration) -> breaker::State {
        let state = |breaker: &config::Breaker| self.server().circuit().state(breaker, now);
        self.config()
            .breaker
            .as_deref()
            .map_or(breaker::State::Disabled, state)
    }

    /// The server took the connection, or replied to a datagram.
    pub fn succeeded(&mut self, took: Duration, now: Duration) {
        self.observe(|_| took, now);
        self.judge(Outcome::Success(took), now);
    }

    /// The server sent a response head.
    pub fn answered(&mut self, status: u16, took: Duration, now: Duration) {
        self.local.tally().count_response(status, took);
        let penalised = |usual: Duration| took.max((usual * 2).min(FAILURE_LATENCY));
        self.observe(
            |usual| if status < 500 { took } else { penalised(usual) },
            now,
        );
        if let Some(breaker) = &self.config().breaker {
            self.judge(breaker::judge_status(breaker, status, took), now);
        }
    }

    /// The server timed out, or the network failed on its side.
    pub fn failed(&mut self, now: Duration) {
        let took = now.saturating_sub(self.since);
        self.local.tally().errors.add(1);
        self.observe(|_| took.max(FAILURE_LATENCY), now);
        self.judge(Outcome::Failure(took), now);
    }

    /// The client gave up after waiting this long for the server.
    pub fn cancelled(&mut self, waited: Duration, now: Duration) {
        self.judge(Outcome::Cancelled(waited), now);
    }

    /// Whatever happens now says nothing about the server.
    pub fn abstain(&mut self) {
        if self.permit.is_some() {
            self.judge(Outcome::Neutral, clock::now());
        }
    }

    /// Ready once the connection must end: its server left, or turned unhealthy under `close`.
    pub fn poll_cut(&mut self, cx: &Context<'_>) -> Poll<()> {
        if self.is_cut() {
            return Poll::Ready(());
        }
        let mut wakers = self.local.waiting.borrow_mut();
        match self.waiting {
            Some(place) => wakers[place as usize].clone_from(cx.waker()),
            None => self.waiting = Some(wakers.insert(cx.waker().clone()) as u32),
        }
        Poll::Pending
    }

    pub fn is_cut(&self) -> bool {
        // The server is asked too, since the next sweep may be a fifth of a second away.
        let is_due = |at| self.since < at && at <= clock::now();
        self.since < self.local.cut.get() || self.server().cut_at().is_some_and(is_due)
    }

    fn observe(&self, latency: impl FnOnce(Duration) -> Duration, now: Duration) {
        if self.view.table.strategy == Strategy::LeastLatency {
            let figure = &self.server().traffic().load.latency;
            figure.observe(latency(figure.get(now)), now);
        }
    }

    fn judge(&mut self, outcome: Outcome, now: Duration) {
        let pool = &self.view.pool;
        let Some((permit, breaker)) = self.permit.take().zip(self.config().breaker.as_ref()) else {
            return;
        };
        let circuit = self.server().circuit();
        let was_closed = circuit.is_closed();
        if let Some(change) = circuit.record(breaker, &pool.share, permit, outcome, now) {
            pool.circuit_changed(self.server(), &change);
        }
        if !was_closed {
            // The end of a trial may make room for another.
            fence(SeqCst);
            pool.queue.serve(|| now);
        }
    }
}

impl<T> Drop for Lease<T> {
    fn drop(&mut self) {
        self.abstain();
        if let Some(place) = self.waiting {
            self.local.waiting.borrow_mut().remove(place as usize);
        }
        if self.counted {
            self.server().traffic().load.active.fetch_sub(1, SeqCst);
            self.view.pool.queue.serve(clock::now);
        }
        self.local.tally().active.sub(1);
    }
}
