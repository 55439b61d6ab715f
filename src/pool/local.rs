//! One worker's view of a pool, where servers are picked.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    hash::{BuildHasherDefault, Hasher},
    net::IpAddr,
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
    server::Tally,
    table::{Tier, sticky_key},
};
use crate::{
    balance::{self, Candidates, Cursor},
    breaker::Permit,
    config::{self, HashKey, StickyBy, Strategy},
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

/// A table in a worker's own hands, so that a lease can hold it without a shared write.
pub(super) struct View {
    pub pool: Arc<Pool>,
    pub table: Arc<Table>,
    version: u64,
}

/// What a pick depends on.
#[derive(Clone, Copy)]
pub struct Ask<'a> {
    pub client: IpAddr,
    /// The request's hash key, where that is not the client's address.
    pub key: Option<u64>,
    /// The sticky key of the server that a cookie names, or that the client has logged in on.
    pub cookie: Option<u64>,
    /// Ids of the servers that have failed this client already.
    pub tried: &'a [u64],
    /// Counts as load even where nothing reads that yet: a connection may outlive the settings.
    pub lasting: bool,
    pub now: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    NoServer,
    Full,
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

    pub fn pick(&self, ask: Ask<'_>) -> Result<Lease<T>, Refusal> {
        let view = self.view();
        let config = &view.table.settings.config;
        let key = match (config.strategy, &config.hash_key) {
            (Strategy::Hash, HashKey::SourceIp) => Some(balance::ip_key(ask.client)),
            _ => ask.key,
        };
        let by_address = config
            .sticky
            .as_ref()
            .filter(|s| s.by == StickyBy::SourceIp);
        let stuck = match by_address {
            Some(sticky) if ask.cookie.is_none() => {
                self.pool.sticky.get(ask.client, ask.now, sticky.ttl)
            }
            _ => ask.cookie,
        };
        let counted = ask.lasting
            || config.max_connections.is_some()
            || matches!(
                config.strategy,
                Strategy::LeastConnections | Strategy::LeastLatency
            );

        let mut cursors = self.cursors.borrow_mut();
        for (rank, tier) in view.table.tiers.iter().enumerate() {
            if cursors.len() == rank {
                cursors.push(Cursor::new(fastrand::u64(..), self.worker));
            }
            let mut admission = Admission {
                tier,
                config,
                ask,
                counted,
                permit: None,
                full: false,
            };
            let place = stuck.and_then(|stuck| tier.places().get(&stuck).copied());
            let place = place.filter(|&place| admission.admit(place));
            let Some(place) =
                place.or_else(|| tier.plan.pick(&mut cursors[rank], key, &mut admission))
            else {
                if admission.full {
                    self.warn_full(ask.now);
                    // Load alone never spills to a standby.
                    return Err(Refusal::Full);
                }
                continue;
            };
            let server = &tier.servers[place];
            if let Some(sticky) = by_address.filter(|_| stuck != Some(sticky_key(server))) {
                self.pool
                    .sticky
                    .put(ask.client, sticky_key(server), ask.now, sticky.ttl);
            }
            return Ok(Lease::new(
                self.local(server),
                view.clone(),
                admission.permit,
                counted,
                ask.now,
            ));
        }
        Err(Refusal::NoServer)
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

/// Tells a strategy about a tier's servers, and takes the one that it settles on.
struct Admission<'a> {
    tier: &'a Tier,
    config: &'a config::Pool,
    ask: Ask<'a>,
    counted: bool,
    permit: Option<Permit>,
    /// Whether some server was passed over for its load alone.
    full: bool,
}

impl Candidates for Admission<'_> {
    fn load(&self, place: usize) -> u32 {
        let traffic = self.tier.servers[place].traffic.get();
        traffic.map_or(0, |traffic| traffic.load.active.load(Relaxed))
    }

    fn latency(&self, place: usize) -> Duration {
        self.tier.servers[place]
            .traffic()
            .load
            .latency
            .get(self.ask.now)
    }

    fn ramp(&self, place: usize) -> f32 {
        let Some(slow_start) = self.config.slow_start else {
            return 1.0;
        };
        let since = self.tier.servers[place].ramp_start.get();
        since.map_or(1.0, |since| {
            balance::ramp(self.ask.now.saturating_sub(since), slow_start)
        })
    }

    fn admit(&mut self, place: usize) -> bool {
        let server = &self.tier.servers[place];
        if self.ask.tried.contains(&server.id) {
            return false;
        }
        let (active, now) = (&server.traffic().load.active, self.ask.now);
        let limit = self.config.max_connections.unwrap_or(u32::MAX);
        let below_limit = |count| (count < limit).then(|| count + 1);
        let breaker = self.config.breaker.as_ref();
        if self.counted && active.fetch_update(Relaxed, Relaxed, below_limit).is_err() {
            self.full |= breaker.is_none_or(|b| server.circuit().refuses_until(b, now).is_none());
            return false;
        }
        if let Some(breaker) = breaker {
            self.permit = server.circuit().acquire(breaker, now);
            if self.permit.is_none() {
                if self.counted {
                    active.fetch_sub(1, Relaxed);
                }
                return false;
            }
        }
        true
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
