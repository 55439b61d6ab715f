//! A strategy as a row of slots, each holding a server. The kernel counts or hashes into the row.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use crate::{
    balance::{self, Candidates, Cursor, Entry, Plan},
    config::Strategy,
    pool::Server,
};

/// The length of a hashed row, on which the mapping of clients depends, so it never changes.
/// Also about the most that a rotation has: `nft` takes some 10 µs for each.
pub const SLOTS: usize = 4096;

/// Where a flow goes. Without a port, it keeps the one that the client called.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Target {
    pub ip: IpAddr,
    pub port: Option<u16>,
}

impl Target {
    /// `None` for a Unix socket, which an operator may have added before the pool was forwarded.
    pub fn of(server: &Server) -> Option<Self> {
        Some(Self {
            ip: server.location.ip()?,
            port: server.location.port(),
        })
    }

    pub fn portless(self) -> Self {
        Self { port: None, ..self }
    }
}

impl From<SocketAddr> for Target {
    fn from(address: SocketAddr) -> Self {
        Self {
            ip: address.ip(),
            port: Some(address.port()),
        }
    }
}

/// As nftables writes it.
impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            Some(port) => write!(f, "{} . {port}", self.ip),
            None => self.ip.fmt(f),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Usable {
    pub name: std::sync::Arc<str>,
    pub target: Target,
    pub weight: u32,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Row {
    /// By the client's address; else in turn.
    pub hashed: bool,
    /// Empty when nobody is usable.
    pub slots: Vec<Target>,
}

impl Row {
    /// `servers` are of one priority and one address family, in file order.
    pub fn new(strategy: Strategy, servers: &[Usable]) -> Self {
        let hashed = strategy == Strategy::Hash && servers.len() > 1;
        let slots = match strategy {
            _ if hashed => {
                let weights: Vec<_> = servers.iter().map(|server| server.weight).collect();
                let keys = (0..SLOTS as u32).map(|slot| Some(balance::key(&slot.to_be_bytes())));
                deal(Strategy::Hash, servers, &weights, keys)
            }
            Strategy::Failover => servers.iter().take(1).map(|s| s.target).collect(),
            Strategy::RoundRobin => servers.iter().map(|s| s.target).collect(),
            _ => {
                let turns = turns(servers);
                let cycle = (0..turns.iter().sum::<u32>()).map(|_| None);
                deal(Strategy::WeightedRoundRobin, servers, &turns, cycle)
            }
        };
        Self { hashed, slots }
    }
}

/// Each server's slots in a rotation: exact if they fit, else scaled down, to one at least.
fn turns(servers: &[Usable]) -> Vec<u32> {
    let weights = || servers.iter().map(|server| u64::from(server.weight));
    let divisor = weights().fold(0, gcd).max(1);
    let total = (weights().sum::<u64>() / divisor).max(SLOTS as u64);
    let scaled =
        |weight: u64| ((weight / divisor * SLOTS as u64 + total / 2) / total).max(1) as u32;
    weights().map(scaled).collect()
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

fn deal(
    strategy: Strategy,
    servers: &[Usable],
    weights: &[u32],
    keys: impl Iterator<Item = Option<u64>>,
) -> Vec<Target> {
    let entries = servers.iter().zip(weights).map(|(server, &weight)| Entry {
        name: &server.name,
        weight,
    });
    let plan = Plan::new(strategy, &entries.collect::<Vec<_>>());
    let mut cursor = Cursor::new(0, 0);
    keys.filter_map(|key| plan.pick(&mut cursor, key, &mut Idle))
        .map(|place| servers[place].target)
        .collect()
}

/// Servers as the kernel sees them: it knows no load, and none refuses.
struct Idle;

impl Candidates for Idle {
    fn load(&self, _: usize) -> u32 {
        0
    }

    fn latency(&self, _: usize) -> Duration {
        Duration::ZERO
    }

    fn ramp(&self, _: usize) -> f32 {
        1.0
    }

    fn admit(&mut self, _: usize) -> bool {
        true
    }
}
