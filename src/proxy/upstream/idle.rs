//! A worker's connections to one server that new requests and sessions may use.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    rc::{Rc, Weak},
    time::Duration,
};

use tokio::sync::OnceCell;

use super::{failure::Failure, http1, http2, owner::Owner, udp::UdpSocket};
use crate::pool;

pub type Lease = pool::Lease<IdleConnections>;
pub type Pool = pool::Local<IdleConnections>;

/// An HTTP/2 connection that one request opens for all that wait for it. If that request's client
/// leaves, the next one opens it.
pub type Opening = OnceCell<Result<Rc<http2::Connection>, Failure>>;

/// Idle HTTP/1 connections kept for each server.
const MAX_IDLE: usize = 1024;

#[derive(Default)]
pub struct IdleConnections {
    /// Counts clearings. A connection opened before one was made under older settings.
    pub(super) generation: Cell<u32>,
    /// Oldest first, each with the time it expires.
    http1: RefCell<VecDeque<(Box<http1::Connection>, Duration)>>,
    http2: RefCell<Vec<Rc<http2::Connection>>>,
    openings: RefCell<Vec<(Owner, Weak<Opening>)>>,
    /// For datagrams that get no reply, each with the time it expires.
    pub udp: RefCell<Vec<(UdpSocket, Duration)>>,
}

impl IdleConnections {
    /// The most recently used is the least likely to have been closed.
    pub(super) fn take_http1(&self, owner: Owner, now: Duration) -> Option<Box<http1::Connection>> {
        let mut idle = self.http1.borrow_mut();
        loop {
            let place = idle.iter().rposition(|(kept, _)| kept.owner == owner)?;
            let (mut connection, expiry) = idle.remove(place)?;
            if now < expiry && connection.is_reusable() {
                return Some(connection);
            }
        }
    }

    pub(super) fn put_http1(&self, connection: Box<http1::Connection>, expiry: Duration) {
        if connection.generation == self.generation.get() {
            let mut idle = self.http1.borrow_mut();
            if idle.len() == MAX_IDLE {
                idle.pop_front();
            }
            idle.push_back((connection, expiry));
        }
    }

    /// One that has room for another stream, or may turn out to.
    pub(super) fn find_http2(
        &self,
        owner: Owner,
        opened_since: Duration,
        now: Duration,
    ) -> Option<Rc<http2::Connection>> {
        let fits = |it: &&Rc<http2::Connection>| {
            it.owner == owner
                && it.opened >= opened_since
                && it.is_usable(now)
                && (it.has_room() || !it.knows_limit())
        };
        self.http2.borrow().iter().find(fits).cloned()
    }

    pub(super) fn put_http2(&self, connection: &Rc<http2::Connection>, generation: u32) {
        if generation == self.generation.get() {
            self.http2.borrow_mut().push(connection.clone());
        }
    }

    /// So that a burst of requests opens one connection, not one each.
    pub(super) fn opening(&self, owner: Owner) -> Rc<Opening> {
        let mut openings = self.openings.borrow_mut();
        openings.retain(|(_, opening)| opening.upgrade().is_some_and(|it| !it.initialized()));
        let ours = openings.iter().find(|(other, _)| *other == owner);
        ours.and_then(|(_, opening)| opening.upgrade())
            .unwrap_or_else(|| {
                let opening = Rc::default();
                openings.push((owner, Rc::downgrade(&opening)));
                opening
            })
    }
}

impl pool::Idle for IdleConnections {
    fn tidy(&self, now: Duration) -> bool {
        let (mut http1, mut http2) = (self.http1.borrow_mut(), self.http2.borrow_mut());
        let mut udp = self.udp.borrow_mut();
        http1.retain_mut(|(connection, expiry)| now < *expiry && connection.is_reusable());
        http2.retain(|connection| connection.is_usable(now));
        udp.retain(|&(_, expiry)| now < expiry);
        !(http1.is_empty() && http2.is_empty() && udp.is_empty())
    }

    fn clear(&self) {
        self.generation.set(self.generation.get().wrapping_add(1));
        self.http1.take();
        self.http2.take();
        self.openings.take();
        self.udp.take();
    }
}
