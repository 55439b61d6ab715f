//! Which server each client address last used.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Mutex, MutexGuard, OnceLock, PoisonError},
    time::Duration,
};

use slab::Slab;

use super::ip_key;

const SHARDS: usize = 64;
/// A full shard forgets the client that it has not seen for longest.
const PER_SHARD: usize = 4096;

/// One per pool, shared by the workers. It allocates on first use.
#[derive(Debug, Default)]
pub struct StickyTable {
    shards: OnceLock<Box<[Mutex<Shard>]>>,
}

/// Clients in a list from the least to the most recently seen.
#[derive(Debug, Default)]
struct Shard {
    slots: HashMap<IpAddr, u32>,
    clients: Slab<Client>,
    oldest: Option<u32>,
    newest: Option<u32>,
}

#[derive(Debug)]
struct Client {
    ip: IpAddr,
    server: u64,
    expires: Duration,
    older: Option<u32>,
    newer: Option<u32>,
}

impl StickyTable {
    /// The client's server, which is then remembered for another `ttl`.
    pub fn get(&self, ip: IpAddr, now: Duration, ttl: Duration) -> Option<u64> {
        let ip = ip.to_canonical();
        let mut shard = self.shard(ip);
        let slot = *shard.slots.get(&ip)?;
        let Client {
            server, expires, ..
        } = shard.clients[slot as usize];
        if expires <= now {
            shard.remove(slot);
            return None;
        }
        shard.renew(slot, server, now.saturating_add(ttl));
        Some(server)
    }

    pub fn put(&self, ip: IpAddr, server: u64, now: Duration, ttl: Duration) {
        let ip = ip.to_canonical();
        let mut shard = self.shard(ip);
        // Each insertion removes up to two expired clients, so they go without a timer or a long pause.
        for _ in 0..2 {
            if let Some(slot) = shard.oldest
                && shard.clients[slot as usize].expires <= now
            {
                shard.remove(slot);
            }
        }
        shard.put(ip, server, now.saturating_add(ttl));
    }

    /// Each live client, its server, and when it expires on the monotonic clock.
    pub fn save(&self, now: Duration) -> Vec<(IpAddr, u64, Duration)> {
        let mut saved = Vec::new();
        for shard in self.shards.get().into_iter().flatten() {
            let shard = lock(shard);
            let live = shard
                .clients
                .iter()
                .filter(|(_, client)| client.expires > now);
            saved.extend(live.map(|(_, client)| (client.ip, client.server, client.expires)));
        }
        saved
    }

    pub fn restore(&self, mut saved: Vec<(IpAddr, u64, Duration)>) {
        saved.sort_unstable_by_key(|&(_, _, expires)| expires);
        for (ip, server, expires) in saved {
            let ip = ip.to_canonical();
            self.shard(ip).put(ip, server, expires);
        }
    }

    fn shard(&self, ip: IpAddr) -> MutexGuard<'_, Shard> {
        let new = || (0..SHARDS).map(|_| Mutex::default()).collect();
        lock(&self.shards.get_or_init(new)[ip_key(ip) as usize % SHARDS])
    }
}

fn lock(shard: &Mutex<Shard>) -> MutexGuard<'_, Shard> {
    shard.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shard {
    fn put(&mut self, ip: IpAddr, server: u64, expires: Duration) {
        if let Some(&slot) = self.slots.get(&ip) {
            return self.renew(slot, server, expires);
        }
        if let Some(oldest) = self.oldest.filter(|_| self.clients.len() >= PER_SHARD) {
            self.remove(oldest);
        }
        let client = Client {
            ip,
            server,
            expires,
            older: None,
            newer: None,
        };
        let slot = self.clients.insert(client) as u32;
        self.slots.insert(ip, slot);
        self.append(slot);
    }

    fn renew(&mut self, slot: u32, server: u64, expires: Duration) {
        let client = &mut self.clients[slot as usize];
        (client.server, client.expires) = (server, expires);
        self.unlink(slot);
        self.append(slot);
    }

    fn remove(&mut self, slot: u32) {
        self.unlink(slot);
        self.slots.remove(&self.clients.remove(slot as usize).ip);
    }

    fn append(&mut self, slot: u32) {
        let older = self.newest.replace(slot);
        match older {
            Some(older) => self.clients[older as usize].newer = Some(slot),
            None => self.oldest = Some(slot),
        }
        let client = &mut self.clients[slot as usize];
        (client.older, client.newer) = (older, None);
    }

    fn unlink(&mut self, slot: u32) {
        let Client { older, newer, .. } = self.clients[slot as usize];
        match older {
            Some(older) => self.clients[older as usize].newer = newer,
            None => self.oldest = newer,
        }
        match newer {
            Some(newer) => self.clients[newer as usize].older = older,
            None => self.newest = older,
        }
    }
}
