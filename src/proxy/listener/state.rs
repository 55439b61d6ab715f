//! A listener's open connections on one worker, which outlive the configuration they began in.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    net::SocketAddr,
    rc::Rc,
    sync::Arc,
    task::{Context, Waker},
    time::Duration,
};

use slab::Slab;

use super::{
    access_log::{Ending, LogEntry, Side},
    limits::Limits,
    routes::Routes,
};
use crate::{
    limit::ConnectionPermit,
    meter::{ListenerTally, Rejection},
    net::episode,
    proxy::stream::Traffic,
};

/// How long a client that is sending nothing useful keeps its place while descriptors run short.
const TIMEOUT_WHEN_SHORT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Phase {
    Open,
    /// The listener is no longer configured.
    Removed,
    /// Another process has its sockets. An idle client may be about to send, so it is not cut.
    HandedOver,
    /// The process is stopping: idle connections close.
    Stopping,
    /// `drain_timeout` has passed.
    Cut,
}

pub struct ListenerState {
    routes: RefCell<Rc<Routes>>,
    pub traffic: Rc<Traffic>,
    limits: Arc<Limits>,
    phase: Cell<Phase>,
    open: Cell<usize>,
    short: Cell<bool>,
    is_waking: Cell<bool>,
    wakers: RefCell<Slab<Waker>>,
    /// By a slot's place. They are kept here so that a slot is no larger for the limit.
    permits: RefCell<HashMap<usize, ConnectionPermit>>,
}

impl ListenerState {
    pub fn new(routes: Routes, worker: usize) -> Self {
        Self {
            traffic: Rc::new(Traffic {
                meter: routes.shared.meter.clone(),
                worker,
            }),
            limits: routes.shared.limits.clone(),
            routes: RefCell::new(Rc::new(routes)),
            phase: Cell::new(Phase::Open),
            open: Cell::new(0),
            short: Cell::new(false),
            is_waking: Cell::new(false),
            wakers: RefCell::default(),
            permits: RefCell::default(),
        }
    }

    /// The newest configuration.
    pub fn routes(&self) -> Rc<Routes> {
        self.routes.borrow().clone()
    }

    pub fn idle_timeout(&self) -> Duration {
        self.routes.borrow().config().idle()
    }

    pub fn set_routes(&self, routes: Routes) {
        let old = self.routes.replace(Rc::new(routes));
        let timeouts =
            |routes: &Routes| (routes.config().idle_timeout, routes.config().header_timeout);
        if timeouts(&old) != timeouts(&self.routes()) {
            self.wake_all();
        }
    }

    pub fn phase(&self) -> Phase {
        self.phase.get()
    }

    /// Phases only advance.
    pub fn advance(self: &Rc<Self>, phase: Phase) {
        if phase > self.phase() {
            self.phase.set(phase);
            match phase {
                Phase::HandedOver => self.wake_gradually(),
                _ => self.wake_all(),
            }
        }
    }

    /// Whether some connections have yet to learn that they are handed over.
    pub fn is_waking(&self) -> bool {
        self.is_waking.get()
    }

    /// Busy connections must not wait behind tens of thousands of idle ones.
    fn wake_gradually(self: &Rc<Self>) {
        const AT_ONCE: usize = 512;
        let (this, places) = (self.clone(), self.wakers.borrow().capacity());
        self.is_waking.set(true);
        tokio::task::spawn_local(async move {
            for first in (0..places).step_by(AT_ONCE) {
                for place in first..first + AT_ONCE {
                    if let Some(waker) = this.wakers.borrow().get(place) {
                        waker.wake_by_ref();
                    }
                }
                tokio::task::yield_now().await;
            }
            this.is_waking.set(false);
        });
    }

    pub fn set_short(&self, short: bool) {
        if !self.short.replace(short) && short {
            self.wake_all();
        }
    }

    /// How long to wait for a client that has no request in flight.
    pub fn timeout(&self, configured: Duration) -> Duration {
        if self.short.get() {
            configured.min(TIMEOUT_WHEN_SHORT)
        } else {
            configured
        }
    }

    pub fn is_empty(&self) -> bool {
        self.open.get() == 0
    }

    pub fn tally(&self) -> &ListenerTally {
        self.traffic.tally()
    }

    pub fn reject(&self, why: Rejection) {
        self.tally().rejected[why as usize].add(1);
    }

    /// Counts a connection or session in, if the listener's limits let it. `client` is `None` if a
    /// PROXY header has yet to name it: see [`ConnectionSlot::identify`].
    pub fn enter(
        self: &Rc<Self>,
        client: Option<SocketAddr>,
        now: Duration,
    ) -> Result<ConnectionSlot, Rejection> {
        let routes = self.routes.borrow();
        // First, so that a client that is refused uses up nothing of what all clients share.
        let permit = match client {
            Some(client) => routes.admit_client(client.ip(), now).inspect_err(|why| {
                let ending = Ending(Side::Evenkeel, why.name());
                LogEntry::new(client, now).log(&routes, None, None, ending);
            })?,
            None => None,
        };
        (self.limits.enter(routes.config(), now))
            .inspect_err(|&why| warn(&routes.shared.name, why, now))?;
        self.tally().accepted.add(1);
        Ok(self.slot(permit))
    }

    /// Counts in what the process before an upgrade had accepted. No limit refuses it.
    pub fn adopt(self: &Rc<Self>, client: SocketAddr) -> ConnectionSlot {
        self.limits.adopt();
        let routes = self.routes();
        let counts = routes.shared.client_limits.connections.as_ref();
        self.slot(counts.and_then(|counts| counts.enter(client.ip(), u32::MAX, Duration::ZERO)))
    }

    fn slot(self: &Rc<Self>, permit: Option<ConnectionPermit>) -> ConnectionSlot {
        self.open.set(self.open.get() + 1);
        self.tally().connections.add(1);
        let slot = ConnectionSlot(self.watch());
        slot.hold(permit);
        slot
    }

    pub fn watch(self: &Rc<Self>) -> Watch {
        Watch {
            listener: self.clone(),
            place: self.wakers.borrow_mut().insert(Waker::noop().clone()),
        }
    }

    fn wake_all(&self) {
        self.wakers
            .borrow()
            .iter()
            .for_each(|(_, waker)| waker.wake_by_ref());
    }
}

fn warn(listener: &str, why: Rejection, now: Duration) {
    let key = match why {
        Rejection::Rate => "max_connection_rate",
        _ => "max_connections",
    };
    if episode::begins((key, listener), now) {
        tracing::warn!(%listener, "refusing clients: the listener is at its {key}");
    }
}

/// Wakes one task when its listener's phase or timeouts change.
pub struct Watch {
    pub listener: Rc<ListenerState>,
    place: usize,
}

impl Watch {
    pub fn phase(&self, cx: &Context<'_>) -> Phase {
        self.listener.wakers.borrow_mut()[self.place].clone_from(cx.waker());
        self.listener.phase()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.listener.wakers.borrow_mut().remove(self.place);
    }
}

/// One connection's or session's place among its listener's.
pub struct ConnectionSlot(Watch);

impl ConnectionSlot {
    /// Applies the limits on each client to the one that a PROXY header has named.
    pub fn identify(&self, client: SocketAddr, now: Duration) -> Result<(), Rejection> {
        self.hold(self.listener.routes().admit_client(client.ip(), now)?);
        Ok(())
    }

    fn hold(&self, permit: Option<ConnectionPermit>) {
        if let Some(permit) = permit {
            (self.listener.permits.borrow_mut()).insert(self.place, permit);
        }
    }
}

impl std::ops::Deref for ConnectionSlot {
    type Target = Watch;

    fn deref(&self) -> &Watch {
        &self.0
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        let mut permits = self.listener.permits.borrow_mut();
        if !permits.is_empty() {
            permits.remove(&self.place);
        }
        self.listener.limits.leave();
        self.listener.open.set(self.listener.open.get() - 1);
        self.listener.tally().connections.sub(1);
    }
}
