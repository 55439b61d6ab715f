//! The queue as all threads have it.

use std::{
    sync::PoisonError,
    task::{Poll, Waker},
    time::Duration,
};

use super::{
    order::{Decision, Order, QueueStatus, Servers, Terms, Ticket},
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering::SeqCst, fence},
    },
};

pub struct Shared<S: Servers> {
    is_waiting: AtomicBool,
    order: Mutex<Order<S>>,
}

impl<S: Servers> Shared<S> {
    pub fn new(servers: S) -> Self {
        Self {
            is_waiting: AtomicBool::new(false),
            order: Mutex::new(Order::new(servers)),
        }
    }

    /// Whether anyone waits. It takes no lock.
    pub fn is_waiting(&self) -> bool {
        self.is_waiting.load(SeqCst)
    }

    pub fn join(&self, want: S::Want, terms: Terms, size: usize, now: Duration) -> Ticket {
        self.with(|order| {
            // Either a thread that makes room now sees this, or the pick that follows sees the room.
            self.is_waiting.store(true, SeqCst);
            fence(SeqCst);
            order.join(want, terms, size, now)
        })
    }

    /// Call it after making room, with a `SeqCst` write or under this queue's lock.
    pub fn serve(&self, now: impl FnOnce() -> Duration) {
        if self.is_waiting() {
            self.with(|order| order.serve(now()));
        }
    }

    pub fn poll(&self, ticket: Ticket, waker: &Waker, now: Duration) -> Poll<Decision<S>> {
        self.with(|order| order.poll(ticket, waker, now))
    }

    pub fn leave(&self, ticket: Ticket, now: Duration) -> Option<S::Grant> {
        self.with(|order| order.leave(ticket, now))
    }

    pub fn status(&self) -> QueueStatus {
        self.with(|order| order.status())
    }

    pub fn change_servers(&self, change: impl FnOnce(&mut S)) {
        self.with(|order| change(&mut order.servers));
    }

    fn with<R>(&self, work: impl FnOnce(&mut Order<S>) -> R) -> R {
        let mut order = self.order.lock().unwrap_or_else(PoisonError::into_inner);
        let result = work(&mut order);
        self.is_waiting.store(order.queued() > 0, SeqCst);
        result
    }
}
