//! Servers as the processes before and after an upgrade name them to each other.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{
            Ordering::{Relaxed, SeqCst},
            fence,
        },
    },
    time::Duration,
};

use super::{
    Member, Pool, Server,
    notices::{Message, ServerKey},
};
use crate::{health::primary::Address, meter::lock};

type ByAddress = HashMap<Address, Vec<Arc<Server>>>;

/// Finds servers by their keys, although they or their pools may have been renamed.
pub struct ServerIndex(Vec<(Arc<Pool>, Option<ByAddress>)>);

impl ServerIndex {
    pub fn new(pools: impl Iterator<Item = Arc<Pool>>) -> Self {
        Self(pools.map(|pool| (pool, None)).collect())
    }

    /// Gives the server, after its pool's place among those given.
    pub fn find(&mut self, key: &ServerKey) -> Option<(usize, Arc<Server>)> {
        let place = (self.0.iter().position(|it| it.0.id() == key.pool_id))
            .or_else(|| self.0.iter().position(|it| it.0.name == key.pool))?;
        let (pool, by_address) = &mut self.0[place];
        let by_address = by_address.get_or_insert_with(|| {
            let mut all = ByAddress::new();
            for server in pool.servers() {
                all.entry(server.endpoint()).or_default().push(server);
            }
            all
        });
        let servers = by_address.get(&key.address)?;
        let named = servers.iter().find(|server| server.name == key.name);
        Some((place, named.or(servers.first())?.clone()))
    }
}

impl Pool {
    pub fn key_of(&self, server: &Server) -> ServerKey {
        ServerKey {
            pool: self.name.clone(),
            pool_id: self.id(),
            name: server.name.clone(),
            address: server.endpoint(),
        }
    }

    /// The servers that this process's workers have connections, sessions or requests with.
    pub fn active_servers(&self) -> Vec<(ServerKey, u64)> {
        let active = |server: &Server| {
            let (_kernel, workers) = server.traffic.get()?.tallies.split_last()?;
            let count = workers.iter().map(|tally| tally.active.get()).sum();
            (count > 0).then(|| (self.key_of(server), count))
        };
        let inner = lock(&self.inner);
        (inner.members.iter().filter_map(|it| active(&it.server))).collect()
    }

    pub fn has_waiters(&self) -> bool {
        self.queue.is_waiting()
    }

    /// Old processes' counts have changed, which may have made room.
    pub fn serve_queue(&self, now: Duration) {
        fence(SeqCst);
        self.queue.serve(|| now);
    }

    /// Tells the log, the event stream and the old processes that it was drained or enabled.
    pub(super) fn announce_drain(&self, member: &Member, by_file: bool) {
        let (drain, drained) = (self.key_of(&member.server), member.drained);
        let by = if by_file { "the file" } else { "an operator" };
        self.event_bus.drained(&self.name, &drain.name, drained, by);
        (self.event_bus).tell_old_processes(&Message::Drain {
            drain,
            drained,
            by_file,
        });
    }

    /// Nobody counts or probes it from now on, so old processes must not keep their connections.
    pub(super) fn announce_removal(&self, server: &Server, cut_at: Duration) {
        if server.in_old_processes() > 0 {
            let removed = self.key_of(server);
            (self.event_bus).tell_old_processes(&Message::Removed { removed, cut_at });
        }
    }

    /// In an old process: drains or enables a server as the newest has.
    pub fn heed_drain(&self, server: &Server, drained: bool, keeps_last: bool, now: Duration) {
        let inner = &mut *lock(&self.inner);
        let is_other = |it: &Member| it.server.id != server.id && it.is_eligible() && it.is_up();
        if drained && keeps_last && !inner.members.iter().any(is_other) {
            return;
        }
        // A former primary is drained here too, and must stay so.
        if (drained || inner.primaries.is_none())
            && let Some(member) = (inner.members.iter_mut()).find(|it| it.server.id == server.id)
        {
            member.drained = drained;
            self.publish(inner, now);
        }
    }
}

impl Server {
    /// Connections, sessions and requests that old processes still have with it.
    pub fn in_old_processes(&self) -> u64 {
        (self.traffic.get()).map_or(0, |it| it.load.in_old_processes.load(Relaxed))
    }

    pub fn set_in_old_processes(&self, count: u64) {
        self.traffic().load.in_old_processes.store(count, Relaxed);
    }
}
