//! The strategies: which of the usable servers is next.
//!
//! A [`Plan`] is built when the usable servers change and is shared by the workers; each worker
//! walks it with its own [`Cursor`]. What changes from call to call comes in through [`Candidates`].

mod cursor;
mod hash;
mod latency;
mod least;
mod refused;
mod schedule;
mod sticky;
#[cfg(test)]
mod tests;
mod turns;

use std::{net::IpAddr, time::Duration};

use xxhash_rust::xxh3::xxh3_64;

use crate::config::Strategy;
use {hash::Rings, schedule::Schedule};

pub use {cursor::Cursor, latency::Latency, sticky::StickyTable};

/// The share of its weight that a server starts with. Above zero, it bounds the work of a pick
/// when every server is ramping up.
const LEAST_RAMP: f32 = 0.05;

/// A usable server of one priority.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    pub name: &'a str,
    pub weight: u32,
}

/// The live state of a plan's servers, by their position among its entries.
pub trait Candidates {
    /// Connections, sessions or requests in flight.
    fn load(&self, i: usize) -> u32;
    /// Zero if it is not known.
    fn latency(&self, i: usize) -> Duration;
    /// The share of its weight that slow start allows it, from 0 to 1.
    fn ramp(&self, i: usize) -> f32;
    /// Takes the server, unless its circuit refuses, it is full, or it was tried. One pick may ask
    /// again about a server that refused.
    fn admit(&mut self, i: usize) -> bool;
}

#[derive(Debug)]
pub struct Plan {
    strategy: Strategy,
    schedule: Schedule,
    rings: Option<Rings>,
}

impl Plan {
    /// `entries` are in file order, with weights from 1 to 1000.
    pub fn new(strategy: Strategy, entries: &[Entry]) -> Self {
        let weighted = !matches!(strategy, Strategy::RoundRobin | Strategy::Failover);
        let weights = entries
            .iter()
            .map(|entry| if weighted { entry.weight } else { 1 });
        Self {
            strategy,
            schedule: Schedule::new(weights),
            rings: (strategy == Strategy::Hash).then(|| Rings::new(entries)),
        }
    }

    /// The first server that is admitted, in the strategy's order. `None` means that all refused.
    pub fn pick(
        &self,
        cursor: &mut Cursor,
        key: Option<u64>,
        c: &mut impl Candidates,
    ) -> Option<usize> {
        let schedule = &self.schedule;
        if schedule.servers() <= 1 {
            return (0..schedule.servers()).find(|&i| c.admit(i));
        }
        let preferred = match (self.strategy, self.rings.as_ref().zip(key)) {
            (_, Some((rings, key))) => return rings.pick(key, c),
            (Strategy::Failover, _) => return turns::failover(schedule.servers(), cursor, c),
            (Strategy::LeastConnections, _) => least::connections(schedule, cursor, c),
            (Strategy::LeastLatency, _) => least::latency(schedule, cursor, c),
            (Strategy::Shuffle, _) => turns::pick(schedule, Cursor::next_card, cursor, c),
            (Strategy::WeightedRoundRobin | Strategy::RoundRobin | Strategy::Hash, _) => {
                turns::pick(schedule, Cursor::next_turn, cursor, c)
            }
        };
        preferred.or_else(|| refused::sweep(schedule.servers(), cursor.random(), c))
    }
}

/// The hash of a key. It must never change: processes of different releases have to agree.
pub fn key(bytes: &[u8]) -> u64 {
    xxh3_64(bytes)
}

/// The hash of a client's address; an IPv4 address counts the same when mapped into IPv6.
pub fn ip_key(ip: IpAddr) -> u64 {
    match ip.to_canonical() {
        IpAddr::V4(ip) => key(&ip.octets()),
        IpAddr::V6(ip) => key(&ip.octets()),
    }
}

/// The share of its weight that a server has, `since` its slow start began.
pub fn ramp(since: Duration, slow_start: Duration) -> f32 {
    if since >= slow_start {
        return 1.0;
    }
    since.div_duration_f32(slow_start).max(LEAST_RAMP)
}

fn ramp_of(c: &impl Candidates, i: usize) -> f32 {
    c.ramp(i).max(LEAST_RAMP)
}

fn bounded(weight: u32) -> u32 {
    weight.clamp(1, 1000)
}

/// The `n`th number of SplitMix64 from `seed`. Where keys go depends on it, so it never changes.
fn mix(seed: u64, n: u64) -> u64 {
    let mut x = seed.wrapping_add(n.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// A random 64-bit number scaled to below `bound`.
fn below(random: u64, bound: u64) -> u64 {
    ((u128::from(random) * u128::from(bound)) >> 64) as u64
}

fn gcd(mut a: u64, mut b: u64) -> u64 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}
