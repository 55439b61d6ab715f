//! The queue's rules: who is served next, and who is turned away.

use std::{
    collections::BTreeMap,
    task::{Poll, Waker},
    time::Duration,
};

use crate::pool::refusal::Refusal;

/// Retries that one round passes over, which bounds its time. A server that has failed this many
/// of those who wait can stay idle until they are served.
pub const MOST_PASSED: usize = 32;

pub trait Servers {
    /// What the choice of a server depends on.
    type Want;
    /// A place on a server, which counts toward its limit.
    type Grant;

    fn take(&mut self, want: &Self::Want, now: Duration) -> Result<Self::Grant, Refusal>;
}

/// A place in the queue. The earliest is served first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    arrived: Duration,
    number: u64,
}

#[derive(Clone, Copy)]
pub struct Terms {
    /// When it first asked for a server, so that a retry goes ahead of later arrivals.
    pub arrived: Duration,
    pub deadline: Duration,
    /// Some server has failed it, and it will not take that one again.
    pub is_retry: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct QueueStatus {
    pub queued: u64,
    pub timeouts: u64,
    pub overflows: u64,
    /// How many have left it with a server, and the sum of their waits.
    pub served: u64,
    pub waited_micros: u64,
}

struct Waiting<W> {
    want: W,
    terms: Terms,
    joined: Duration,
    waker: Option<Waker>,
}

pub type Decision<S> = Result<<S as Servers>::Grant, Refusal>;

pub struct Order<S: Servers> {
    pub servers: S,
    waiting: BTreeMap<Ticket, Waiting<S::Want>>,
    /// Until the ticket's holder comes for it.
    decided: BTreeMap<Ticket, Decision<S>>,
    tickets: u64,
    totals: QueueStatus,
}

impl<S: Servers> Order<S> {
    pub fn new(servers: S) -> Self {
        Self {
            servers,
            waiting: BTreeMap::new(),
            decided: BTreeMap::new(),
            tickets: 0,
            totals: QueueStatus::default(),
        }
    }

    pub fn queued(&self) -> usize {
        self.waiting.len()
    }

    pub fn status(&self) -> QueueStatus {
        let queued = self.queued() as u64;
        QueueStatus {
            queued,
            ..self.totals
        }
    }

    /// The ticket must come back through [`Self::poll`] or [`Self::leave`]. A retry is let in
    /// beyond `size`, as it has just given up a place on a server.
    pub fn join(&mut self, want: S::Want, terms: Terms, size: usize, now: Duration) -> Ticket {
        self.tickets += 1;
        let ticket = Ticket {
            arrived: terms.arrived,
            number: self.tickets,
        };
        let (joined, waker) = (now, None);
        self.waiting.insert(
            ticket,
            Waiting {
                want,
                terms,
                joined,
                waker,
            },
        );
        self.serve(now);
        if self.queued() > size && !terms.is_retry && self.waiting.remove(&ticket).is_some() {
            self.totals.overflows += 1;
            self.decided.insert(ticket, Err(Refusal::QueueFull));
        }
        ticket
    }

    /// Gives servers to as many as there is room for, in order.
    pub fn serve(&mut self, now: Duration) {
        let mut passed = 0;
        while passed < MOST_PASSED
            && let Some((&ticket, waiting)) = self.waiting.iter().nth(passed)
        {
            match self.servers.take(&waiting.want, now) {
                // The server that failed it may have room for the next one.
                Err(Refusal::Full) if waiting.terms.is_retry => passed += 1,
                Err(Refusal::Full) => break,
                decision => {
                    if decision.is_ok() {
                        self.totals.served += 1;
                        self.totals.waited_micros +=
                            now.saturating_sub(waiting.joined).as_micros() as u64;
                    }
                    self.decided.insert(ticket, decision);
                    if let Some(waker) = self.waiting.remove(&ticket).and_then(|it| it.waker) {
                        waker.wake();
                    }
                }
            }
        }
    }

    /// `waker` is woken by a decision, but not by the deadline.
    pub fn poll(&mut self, ticket: Ticket, waker: &Waker, now: Duration) -> Poll<Decision<S>> {
        match self.waiting.get_mut(&ticket) {
            Some(waiting) if now < waiting.terms.deadline => {
                waiting.waker = Some(waker.clone());
                Poll::Pending
            }
            Some(_) => {
                self.totals.timeouts += 1;
                self.leave(ticket, now);
                Poll::Ready(Err(Refusal::QueueTimeout))
            }
            None => Poll::Ready(
                self.decided
                    .remove(&ticket)
                    .unwrap_or(Err(Refusal::NoServer)),
            ),
        }
    }

    /// Gives the place that it was granted meanwhile, for the caller to give back.
    pub fn leave(&mut self, ticket: Ticket, now: Duration) -> Option<S::Grant> {
        if self
            .waiting
            .remove(&ticket)
            .is_some_and(|it| it.terms.is_retry)
        {
            self.serve(now);
        }
        self.decided.remove(&ticket)?.ok()
    }
}
