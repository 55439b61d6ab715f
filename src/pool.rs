//! Servers, their live state, and server selection.
//!
//! A [`Pool`] lives as long as its name is configured. Probes, operators and DNS change its
//! members under a lock; workers see only the immutable [`Table`] that each change publishes.

mod across;
mod choice;
mod circuits;
mod edit;
mod event;
mod fitness;
mod history;
mod lease;
mod local;
mod location;
mod member;
mod membership;
mod notices;
mod primary;
mod probing;
mod publish;
mod queue;
mod refusal;
mod replaced;
mod saved;
mod server;
mod settings;
mod shares;
mod sharing;
mod since;
mod slow_start;
mod standby;
mod start_log;
mod status;
mod table;
mod waiter;

use std::{
    mem,
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use tokio::sync::Notify;

pub use {
    across::ServerIndex,
    choice::Ask,
    edit::{Edit, EditError},
    event::{Event, EventBus},
    lease::Lease,
    local::{Idle, Local, LocalServer},
    location::Location,
    member::Spec,
    membership::Terms,
    notices::{Message, Notice, Notices, ServerKey},
    probing::{Findings, Outcome},
    queue::QueueStatus,
    refusal::Refusal,
    saved::Saved,
    server::Server,
    settings::{Login, Settings, list_key},
    sharing::{KnownHealth, Target},
    status::{ProbeStatus, Responses, ServerStatus, Status},
    table::Table,
    waiter::Waiter,
};

use crate::{
    balance::StickyTable,
    breaker::Share,
    health::primary::{Address, Primaries},
    meter::{Histogram, lock},
};
use member::{Member, Standing};
use queue::{Queue, TableServers};

/// Up to this size a pool's table is rebuilt with each change; above it, changes are coalesced.
const SMALL: usize = 64;

pub struct Pool {
    pub name: Arc<str>,
    /// Outlasts renames and upgrades, so that an old process knows which pool a notice is about.
    id: AtomicU64,
    event_bus: Arc<EventBus>,
    inner: Mutex<Inner>,
    table: ArcSwap<Table>,
    /// Counts tables, so that a worker can tell with one read whether its own is current.
    version: AtomicU64,
    stale: AtomicBool,
    wake: Notify,
    /// A renamed pool has it in common with the leases that its former self gave.
    share: Arc<Share>,
    sticky: StickyTable,
    /// It has this in common with its former self too.
    queue: Arc<Queue>,
    /// Servers whose connections end once the next table is out.
    closing: Mutex<Vec<Arc<Server>>>,
    /// Written under `inner`'s lock.
    probe_times: Histogram,
    start_log: start_log::StartLog,
}

struct Inner {
    settings: Arc<Settings>,
    /// The listed servers in file order, then the others.
    members: Vec<Member>,
    awaited: bool,
    /// As in its [`Terms`].
    resolved: bool,
    /// With `role = "primary"`.
    primaries: Option<Primaries>,
    /// The latest primary's address, and the servers that had it. They may have left the pool and
    /// still have connections.
    last_primary: Option<(Address, Vec<Weak<Server>>)>,
    drain_timeout: Duration,
    reasons: history::Reasons,
    /// The pool's queue. After a rename, the former pool can no longer change its servers.
    queue: Arc<Queue>,
}

impl Inner {
    fn push(&mut self, member: Member) {
        member.server.slot.store(self.members.len() as u32, Relaxed);
        self.members.push(member);
    }

    fn fails_open(&self) -> bool {
        let eligible = || self.members.iter().filter(|member| member.is_eligible());
        self.settings.config.fail_open
            && eligible().next().is_some()
            && !eligible().any(Member::is_up)
            && !self.awaits_first_probe()
    }

    /// Whether a probe that may admit a server at once is pending.
    fn awaits_first_probe(&self) -> bool {
        (self.first_probe_decides() || self.primaries.is_some())
            && self.listed().iter().any(Member::is_detecting)
    }

    fn listed_count(&self) -> usize {
        self.members
            .partition_point(|member| member.standing == Standing::Listed)
    }

    fn listed(&self) -> &[Member] {
        &self.members[..self.listed_count()]
    }

    fn replaced(&self) -> impl Iterator<Item = &Member> {
        self.unlisted(Standing::Replaced)
    }

    fn unlisted(&self, standing: Standing) -> impl Iterator<Item = &Member> {
        let unlisted = self.members[self.listed_count()..].iter();
        unlisted.filter(move |member| member.standing == standing)
    }
}

impl Pool {
    pub fn new(name: &str, settings: Arc<Settings>, event_bus: Arc<EventBus>) -> Self {
        let table = Arc::new(Table::empty(settings.clone()));
        let queue = Arc::new(Queue::new(TableServers::new(table.clone())));
        Self {
            name: name.into(),
            id: AtomicU64::new(fastrand::u64(..)),
            event_bus,
            table: ArcSwap::new(table),
            inner: Mutex::new(Inner {
                settings,
                members: Vec::new(),
                awaited: false,
                resolved: false,
                primaries: None,
                last_primary: None,
                drain_timeout: Duration::ZERO,
                reasons: history::Reasons::default(),
                queue: queue.clone(),
            }),
            version: AtomicU64::new(0),
            stale: AtomicBool::new(false),
            wake: Notify::new(),
            share: Arc::default(),
            sticky: StickyTable::default(),
            queue,
            closing: Mutex::default(),
            probe_times: Histogram::default(),
            start_log: Default::default(),
        }
    }

    /// Moves the servers, with all their state and connections, into a pool of another name. This
    /// one keeps its last table, so that workers can pick from it until they learn of the other.
    pub fn rename(&self, name: &str, now: Duration) -> Self {
        let inner = &mut *lock(&self.inner);
        let mut pool = Self::new(name, inner.settings.clone(), self.event_bus.clone());
        mem::swap(&mut *lock(&pool.inner), inner);
        pool.id = self.id().into();
        pool.share = self.share.clone();
        pool.queue = self.queue.clone();
        pool.table.store(self.table());
        pool.sticky.restore(self.sticky.save(now));
        pool
    }

    pub fn id(&self) -> u64 {
        self.id.load(Relaxed)
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.table.load().settings.clone()
    }

    /// The listed servers, then those that are kept although they are no longer listed.
    pub fn servers(&self) -> Vec<Arc<Server>> {
        let inner = lock(&self.inner);
        inner.members.iter().map(|m| m.server.clone()).collect()
    }

    pub fn probed_servers(&self) -> Vec<Arc<Server>> {
        let inner = lock(&self.inner);
        let probed = inner.members.iter().filter(|member| member.probed);
        probed.map(|member| member.server.clone()).collect()
    }

    /// The servers that get traffic now.
    pub fn table(&self) -> Arc<Table> {
        self.table.load_full()
    }

    pub fn size(&self) -> usize {
        lock(&self.inner).members.len()
    }

    /// Whether it has or awaits servers, and has no usable one until some leave `detecting`.
    pub fn is_detecting(&self) -> bool {
        self.table.load().is_detecting
    }

    fn close_connections(&self, server: &Arc<Server>) {
        lock(&self.closing).push(server.clone());
    }

    /// Also those that processes from before an upgrade hold.
    fn close_all_connections(&self, server: &Arc<Server>) {
        self.close_connections(server);
        self.tell_old_processes(server, false);
    }

    fn tell_old_processes(&self, server: &Server, is_primary: bool) {
        self.event_bus.tell_old_processes(&Notice {
            pool: self.name.clone(),
            pool_id: Some(self.id()),
            address: server.endpoint(),
            is_primary,
        });
    }
}

#[cfg(test)]
pub mod tests;
