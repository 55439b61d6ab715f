//! One worker's view of a pool, where servers are picked.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    hash::{BuildHasherDefault, Hasher},
    rc::Rc,
    sync::{
        Arc,
        atomic::Ordering::{Acquire, Relaxed},
    },
    task::Waker,
    time::Duration,
};

use slab::Slab;

use super::{
    Lease, Pool, Server, Table,
    choice::{Ask, choose},
    queue::Grant,
    refusal::Refusal,
    server::Tally,
    table::sticky_key,
};
use crate::{
    balance::{self, Cursor},
    config::{self, StickyBy},
    net::episode,
};

/// What a worker keeps for a server between leases, such as idle connections.
pub trait Idle: Default {
    /// Drops what has expired, and says whether anything is left.
    fn tidy(&self, now: Duration) -> bool;
    fn clear(&self);
}

/// One worker's state for one server.
pub struct LocalServer<T> {
    pub server: Arc<Server>,
    pub idle: T,
    pub(super) worker: usize,
    /// Leases from before this time are over.
    pub(super) cut: Cell<Duration>,
    pub(super) waiting: RefCell<Slab<Waker>>,
}

impl<T> LocalServer<T> {
    pub(super) fn tally(&self) -> &Tally {
        &self.server.traffic().tallies[self.worker]
    }
}

/// A worker's own reference to a table, so that a lease can hold it without a shared write.
pub(super) struct View {
    pub pool: Arc<Pool>,
    pub table: Arc<Table>,
    version: u64,
}

pub struct Local<T> {
    pub pool: Arc<Pool>,
    worker: usize,
    view: RefCell<Rc<View>>,
    cursors: RefCell<Vec<Cursor>>,
    servers: RefCell<HashMap<u64, Rc<LocalServer<T>>, BuildHasherDefault<IdHasher>>>,
}

impl<T: Idle> Local<T> {
    pub fn new(pool: Arc<Pool>, worker: usize) -> Self {
        Self {
            view: RefCell::new(View::load(&pool)),
            pool,
            worker,
            cursors: RefCell::default(),
            servers: RefCell::default(),
        }
    }

    /// Reads the pool's current configuration.
    pub fn with_config<R>(&self, read: impl FnOnce(&config::Pool) -> R) -> R {
        read(&self.view().table.settings.config)
    }

    pub fn with_table<R>(&self, read: impl FnOnce(&Table) -> R) -> R {
        read(&self.view().table)
    }

    /// After [`Refusal::Full`], the client may wait as a [`Waiter`](super::Waiter).
    pub fn pick(&self, ask: Ask<'_>) -> Result<Lease<T>, Refusal> {
        let view = self.view();
        let config = &view.table.settings.config;
        if config.queue.is_some() && self.pool.queue.is_waiting() {
            return Err(Refusal::Full);
        }
        let (cookie, cursors) = (self.stuck_to(config, &ask), &mut self.cursors.borrow_mut());
        let choice = choose(&view.table, cursors, self.worker, Ask { cookie, ..ask });
        if matches!(choice, Err(Refusal::Full)) && config.queue.is_none() {
            self.warn_full(ask.now);
        }
        let choice = choice?;
        self.stick(config, &Ask { cookie, ..ask }, choice.server);
        Ok(Lease::new(
            self.local(choice.server),
            view.clone(),
            choice.permit,
            choice.counted,
            ask.now,
        ))
    }

    /// The sticky key of the server that the client should stay with.
    pub(super) fn stuck_to(&self, config: &config::Pool, ask: &Ask<'_>) -> Option<u64> {
        let by_address = || {
            self.pool
                .sticky
                .get(ask.client, ask.now, address_ttl(config)?)
        };
        ask.cookie.or_else(by_address)
    }

    pub(super) fn stick(&self, config: &config::Pool, ask: &Ask<'_>, server: &Server) {
        if let Some(ttl) = address_ttl(config).filter(|_| ask.cookie != Some(sticky_key(server))) {
            self.pool
                .sticky
                .put(ask.client, sticky_key(server), ask.now, ttl);
        }
    }

    /// Makes a lease of what the queue has granted, perhaps from a table that this worker never saw.
    pub(super) fn take_up(&self, grant: Grant) -> Lease<T> {
        let mut view = self.view();
        if !Arc::ptr_eq(&view.table, &grant.table) {
            view = Rc::new(View {
                pool: self.pool.clone(),
                table: grant.table,
                version: view.version,
            });
        }
        Lease::new(
            self.local(&grant.server),
            view,
            grant.permit,
            true,
            grant.since,
        )
    }

    /// Takes up a lease that the process before an upgrade had given, whatever the limits are now.
    pub fn resume(&self, server: &Arc<Server>, since: Duration) -> Lease<T> {
        server.traffic().load.active.fetch_add(1, Relaxed);
        Lease::new(self.local(server), self.view(), None, true, since)
    }

    /// Ends the leases that are due to, drops what is idle, and says whether anything is left.
    pub fn sweep(&self, now: Duration) -> bool {
        // An idle worker must not pin an old table and its servers.
        self.view();
        let mut servers = self.servers.borrow_mut();
        servers.retain(|_, local| {
            if let Some(at) = local
                .server
                .cut_at()
                .filter(|&at| at <= now && at > local.cut.get())
            {
                local.cut.set(at);
                local.idle.clear();
                local
                    .waiting
                    .borrow()
                    .iter()
                    .for_each(|(_, waker)| waker.wake_by_ref());
            }
            local.idle.tidy(now) || Rc::strong_count(local) > 1
        });
        !servers.is_empty()
    }

    /// Drops every idle connection, to free descriptors or because the settings changed.
    pub fn clear_idle(&self) {
        self.servers
            .borrow()
            .values()
            .for_each(|local| local.idle.clear());
    }

    fn warn_full(&self, now: Duration) {
        let pool = &self.pool.name;
        if episode::begins(("full pool", pool), now) {
            tracing::warn!(%pool, "refusing clients: every server is at the pool's max_connections");
        }
    }

    fn view(&self) -> Rc<View> {
        let mut view = self.view.borrow_mut();
        if view.version != self.pool.version.load(Acquire) {
            *view = View::load(&self.pool);
        }
        view.clone()
    }

    fn local(&self, server: &Arc<Server>) -> Rc<LocalServer<T>> {
        let new = || LocalServer {
            server: server.clone(),
            idle: T::default(),
            worker: self.worker,
            cut: Cell::default(),
            waiting: RefCell::default(),
        };
        self.servers
            .borrow_mut()
            .entry(server.id)
            .or_insert_with(|| Rc::new(new()))
            .clone()
    }
}

/// How long a client's address stays with a server, in a pool that is sticky by address.
fn address_ttl(config: &config::Pool) -> Option<Duration> {
    let sticky = config.sticky.as_ref()?;
    (sticky.by == StickyBy::SourceIp).then_some(sticky.ttl)
}

impl View {
    fn load(pool: &Arc<Pool>) -> Rc<Self> {
        let version = pool.version.load(Acquire);
        Rc::new(Self {
            pool: pool.clone(),
            table: pool.table(),
            version,
        })
    }
}

/// Server ids are ours and consecutive, so one multiplication spreads them.
#[derive(Default)]
struct IdHasher(u64);

impl Hasher for IdHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = balance::key(bytes);
    }

    fn write_u64(&mut self, id: u64) {
        self.0 = id.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
