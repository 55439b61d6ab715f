//! A token bucket for each client, kept as one number: the time at which it is full again (GCRA).
//!
//! The table is written here because crates' keyed limiters either grow without a bound or evict
//! the oldest entry, which lets a flood of new clients reset the count of a limited one.

use std::{
    net::IpAddr,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use super::{
    client::{ClientKey, ClientMap, Sharded},
    refusals::Refusals,
};
use crate::config::RateLimit;

/// What a map of 32,768 buckets holds. All shards together hold 1,835,008 clients in 36 MB.
pub const SHARD_CAPACITY: usize = 28_672;
const SECOND: u64 = 1_000_000_000;
/// How often a shard that is in use drops its full buckets, even if it has room.
const SWEEP_INTERVAL: u64 = 10 * SECOND;

pub struct RateLimiter {
    pub config: RateLimit,
    pub refusals: Refusals,
    /// Nanoseconds in which a bucket gains one token.
    interval: u64,
    /// Nanoseconds in which an empty bucket fills.
    refill: u64,
    uncounted: AtomicU64,
    shards: Sharded<Shard>,
}

/// Times are in nanoseconds.
#[derive(Default)]
struct Shard {
    full_at: ClientMap<u64>,
    /// The latest time that it was handed.
    now: u64,
    next_sweep: u64,
    /// The last sweep freed too little to repeat it before `next_sweep`.
    is_crowded: bool,
}

impl RateLimiter {
    pub fn new(config: RateLimit) -> Self {
        let interval = (config.per.as_nanos() as u64 / u64::from(config.rate)).max(1);
        Self {
            interval,
            // Over a century, and far from overflowing.
            refill: (interval.saturating_mul(config.burst.into())).min(u64::MAX / 4),
            config,
            refusals: Refusals::default(),
            uncounted: AtomicU64::new(0),
            shards: Sharded::default(),
        }
    }

    /// Takes a token, or says how long until there is one. The client is known by `text` if that
    /// is given, and else by its address.
    pub fn take(&self, client: IpAddr, text: Option<&[u8]>, now: Duration) -> Result<(), Duration> {
        let key = text.map_or_else(|| ClientKey::of_address(client), ClientKey::of_text);
        (self.take_by_key(key, now.as_nanos() as u64))
            .inspect_err(|_| self.refusals.record(client, now))
    }

    /// How often a new client passed because the table had no room for it.
    pub fn uncounted(&self) -> u64 {
        self.uncounted.load(Relaxed)
    }

    fn take_by_key(&self, key: ClientKey, now: u64) -> Result<(), Duration> {
        let mut shard = self.shards.lock(key);
        // Readings come out of order from several workers, and after a slow handshake. A bucket
        // would seem emptier at a time before its last use than it ever was.
        let now = now.max(shard.now);
        shard.now = now;
        if now >= shard.next_sweep || shard.is_full() && !shard.is_crowded {
            let half_burst = u64::from(self.config.burst / 2).saturating_mul(self.interval);
            shard.sweep(now, half_burst.min(self.refill / 2));
        }
        if let Some(full_at) = shard.full_at.get_mut(&key) {
            let (next, latest) = (now.max(*full_at) + self.interval, now + self.refill);
            if next > latest {
                return Err(Duration::from_nanos(next - latest));
            }
            *full_at = next;
        } else if shard.is_full() {
            self.uncounted.fetch_add(1, Relaxed);
        } else {
            shard.full_at.insert(key, now + self.interval);
        }
        Ok(())
    }

    /// The clients that the table has memory for.
    #[cfg(test)]
    pub fn capacity(&self) -> usize {
        let shards = self.shards.0.iter();
        (shards.map(|shard| shard.lock().unwrap().full_at.capacity())).sum()
    }
}

impl Shard {
    fn is_full(&self) -> bool {
        self.full_at.len() >= self.full_at.capacity()
    }

    /// Drops the buckets that are full. If that frees too little, it also drops those that will be
    /// full within `half_burst`: their clients are far from the limit.
    fn sweep(&mut self, now: u64, half_burst: u64) {
        const CROWDED: usize = SHARD_CAPACITY / 8 * 7;
        let count_after = |time| self.full_at.values().filter(|&&at| at > time).count();
        let (horizon, kept) = match count_after(now) {
            kept if kept <= CROWDED => (now, kept),
            _ => (now + half_burst, count_after(now + half_burst)),
        };
        self.is_crowded = kept > CROWDED;
        self.next_sweep = now
            + if self.is_crowded {
                SECOND
            } else {
                SWEEP_INTERVAL
            };
        // A new map, as one that has had entries removed may grow before it is full.
        let capacity = (2 * kept).clamp(7, SHARD_CAPACITY);
        let mut map = ClientMap::with_capacity_and_hasher(capacity, Default::default());
        for (&key, &at) in self.full_at.iter().filter(|&(_, &at)| at > horizon) {
            map.insert(key, at);
        }
        self.full_at = map;
    }
}
