//! How many connections each client has open. A client with none takes no room.

use std::{collections::hash_map::Entry, net::IpAddr, sync::Arc, time::Duration};

use super::{
    client::{ClientKey, ClientMap, Sharded},
    refusals::Refusals,
};

#[derive(Default)]
pub struct ConnectionCounts {
    open: Sharded<ClientMap<u32>>,
    pub refusals: Refusals,
}

/// One connection in its client's count, until it is dropped.
pub struct ConnectionPermit {
    counts: Arc<ConnectionCounts>,
    key: ClientKey,
}

impl ConnectionCounts {
    /// `None` if the client has `most` open already.
    pub fn enter(
        self: &Arc<Self>,
        client: IpAddr,
        most: u32,
        now: Duration,
    ) -> Option<ConnectionPermit> {
        let key = ClientKey::of_address(client);
        let mut shard = self.open.lock(key);
        let open = shard.get(&key).copied().unwrap_or(0);
        if open >= most {
            drop(shard);
            self.refusals.record(client, now);
            return None;
        }
        shard.insert(key, open + 1);
        let counts = self.clone();
        Some(ConnectionPermit { counts, key })
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let mut shard = self.counts.open.lock(self.key);
        if let Entry::Occupied(mut open) = shard.entry(self.key) {
            *open.get_mut() -= 1;
            if *open.get() == 0 {
                open.remove();
            }
        }
        if shard.is_empty() {
            // What a flood made the table grow to is given back.
            shard.shrink_to(16);
        }
    }
}
