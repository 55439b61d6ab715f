//! What the connections of one UDP socket share.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    sync::Arc,
    task::Waker,
    time::{Duration, Instant},
};

use quinn_proto::ConnectionHandle;

use super::{link::Link, outbox::Outbox, settings};
use crate::{clock, net::quic::Member};

pub struct Endpoint {
    pub quic: RefCell<quinn_proto::Endpoint>,
    pub links: RefCell<BTreeMap<ConnectionHandle, Rc<Link>>>,
    /// Those under way, by when they began.
    pub handshakes: RefCell<BTreeSet<(Duration, ConnectionHandle)>>,
    /// Connections that have closed, and still answer late packets.
    pub closing: Cell<usize>,
    pub outbox: RefCell<Outbox>,
    /// Where a packet is put together.
    pub scratch: RefCell<Vec<u8>>,
    /// The socket's task.
    pub task: RefCell<Waker>,
    /// Once the socket takes no new clients: when its connections are cut.
    deadline: Cell<Option<Duration>>,
    /// One moment, as quinn tells time and as we do.
    epoch: (Instant, Duration),
}

impl Endpoint {
    pub fn new(member: &Member) -> Self {
        let config = Arc::new(settings::endpoint(member.key));
        Self {
            quic: RefCell::new(quinn_proto::Endpoint::new(config, None, true, None)),
            links: RefCell::default(),
            handshakes: RefCell::default(),
            closing: Cell::new(0),
            outbox: RefCell::new(Outbox::new(member.socket.clone())),
            scratch: RefCell::default(),
            task: RefCell::new(Waker::noop().clone()),
            deadline: Cell::new(None),
            epoch: (Instant::now(), clock::now()),
        }
    }

    pub fn wake(&self) {
        self.task.borrow().wake_by_ref();
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.deadline.get()
    }

    pub fn set_deadline(&self, deadline: Option<Duration>) {
        if self.deadline.replace(deadline) != deadline {
            self.links.borrow().values().for_each(|link| link.wake());
        }
    }

    pub fn instant(&self, time: Duration) -> Instant {
        self.epoch.0 + time.saturating_sub(self.epoch.1)
    }

    pub fn time(&self, instant: Instant) -> Duration {
        self.epoch.1 + instant.saturating_duration_since(self.epoch.0)
    }
}
