//! What holds for every strategy, and the rig that the other tests use.

mod hash;
mod least;
mod sticky;
mod turns;

use std::{cell::Cell, time::Duration};

use proptest::{
    prelude::{any, prop, prop_assert, prop_assert_eq, proptest},
    test_runner::{Config, RngSeed},
};

use super::{Candidates, Cursor, Entry, Plan, ramp};
use crate::config::Strategy::{self, *};

const STRATEGIES: [Strategy; 7] = [
    WeightedRoundRobin,
    RoundRobin,
    LeastConnections,
    LeastLatency,
    Hash,
    Shuffle,
    Failover,
];

fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

#[derive(Clone)]
struct Server {
    load: u32,
    latency: Duration,
    ramp: f32,
    admits: bool,
}

struct Servers {
    each: Vec<Server>,
    /// How often a pick has looked at a server.
    looks: Cell<usize>,
    admitted: usize,
}

impl Servers {
    fn look(&self, i: usize) -> &Server {
        self.looks.set(self.looks.get() + 1);
        &self.each[i]
    }
}

impl Candidates for Servers {
    fn load(&self, i: usize) -> u32 {
        self.look(i).load
    }

    fn latency(&self, i: usize) -> Duration {
        self.look(i).latency
    }

    fn ramp(&self, i: usize) -> f32 {
        self.look(i).ramp
    }

    fn admit(&mut self, i: usize) -> bool {
        let admits = self.look(i).admits;
        self.admitted += usize::from(admits);
        admits
    }
}

struct Fixture {
    plan: Plan,
    cursor: Cursor,
    servers: Servers,
}

impl Fixture {
    fn new(strategy: Strategy, weights: &[u32]) -> Self {
        Self::numbered(strategy, weights.iter().copied().enumerate())
    }

    /// From each server's number, which gives its name, and its weight.
    fn numbered(strategy: Strategy, servers: impl Iterator<Item = (usize, u32)>) -> Self {
        let named: Vec<_> = servers
            .map(|(n, weight)| (format!("server-{n}"), weight))
            .collect();
        let entries: Vec<_> = named
            .iter()
            .map(|(name, weight)| Entry {
                name,
                weight: *weight,
            })
            .collect();
        let server = Server {
            load: 0,
            latency: Duration::ZERO,
            ramp: 1.0,
            admits: true,
        };
        Self {
            plan: Plan::new(strategy, &entries),
            cursor: Cursor::new(1, 0),
            servers: Servers {
                each: vec![server; entries.len()],
                looks: Cell::new(0),
                admitted: 0,
            },
        }
    }

    fn pick(&mut self, key: Option<u64>) -> Option<usize> {
        self.plan.pick(&mut self.cursor, key, &mut self.servers)
    }

    /// The servers for the keys from 0 up.
    fn picks(&mut self, count: usize) -> Vec<usize> {
        (0..count as u64)
            .map(|key| self.pick(Some(key)).unwrap())
            .collect()
    }

    fn counts(&mut self, picks: usize) -> Vec<usize> {
        let mut counts = vec![0; self.servers.each.len()];
        for server in self.picks(picks) {
            counts[server] += 1;
        }
        counts
    }
}

/// Each count is within `tolerance`, a fraction, of its part of the whole.
#[track_caller]
fn assert_shares(counts: &[usize], parts: &[u32], tolerance: f64) {
    let unit = counts.iter().sum::<usize>() as f64 / f64::from(parts.iter().sum::<u32>());
    for (&count, &part) in counts.iter().zip(parts) {
        let due = unit * f64::from(part);
        assert!(
            (count as f64 - due).abs() <= due * tolerance,
            "{counts:?} is not as {parts:?}"
        );
    }
}

#[test]
fn idle_servers_share_by_weight() {
    for strategy in STRATEGIES {
        let parts = match strategy {
            RoundRobin => [1, 1, 1],
            Failover => [1, 0, 0],
            _ => [1, 2, 5],
        };
        assert_shares(
            &Fixture::new(strategy, &[10, 20, 50]).counts(16_000),
            &parts,
            0.06,
        );
    }
}

#[test]
fn a_refusal_leaves_the_other_shares_in_proportion() {
    for strategy in STRATEGIES {
        let mut rig = Fixture::new(strategy, &[40, 10, 30]);
        rig.servers.each[0].admits = false;
        let parts = match strategy {
            RoundRobin => [0, 1, 1],
            Failover => [0, 1, 0],
            _ => [0, 1, 3],
        };
        assert_shares(&rig.counts(12_000), &parts, 0.06);
    }
}

#[test]
fn slow_start_scales_the_weight() {
    for strategy in STRATEGIES {
        let mut rig = Fixture::new(strategy, &[10; 3]);
        rig.servers.each[0].ramp = 0.25;
        let parts = if strategy == Failover {
            [1, 3, 0]
        } else {
            [1, 4, 4]
        };
        assert_shares(&rig.counts(18_000), &parts, 0.07);
    }
    let at = |seconds, over| ramp(Duration::from_secs(seconds), Duration::from_secs(over));
    assert_eq!(
        [at(0, 10), at(5, 10), at(11, 10), at(0, 0)],
        [0.05, 0.5, 1.0, 1.0]
    );
}

#[test]
fn a_pick_looks_at_few_servers_in_a_huge_pool_with_half_of_it_refusing() {
    let weights: Vec<u32> = (0..100_000).map(|n| n % 1000 + 1).collect();
    for strategy in STRATEGIES {
        let mut rig = Fixture::new(strategy, &weights);
        for (n, server) in rig.servers.each.iter_mut().enumerate() {
            (server.load, server.admits) = (1, strategy == Failover || n >= 50_000);
        }
        rig.picks(2000);
        let looks = rig.servers.looks.get() / 2000;
        assert!(looks < 80, "{strategy:?} takes {looks} looks a pick");
    }
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn a_pick_fails_only_if_every_server_refuses(
        servers in prop::collection::vec((1..=1000u32, any::<u32>(), 0.0..1.5f32), 1..150),
        willing in prop::collection::vec(any::<usize>(), 0..3),
        key in any::<Option<u64>>(),
    ) {
        let weights: Vec<_> = servers.iter().map(|server| server.0).collect();
        for strategy in STRATEGIES {
            let mut rig = Fixture::new(strategy, &weights);
            for (i, &(_, load, ramp)) in servers.iter().enumerate() {
                let admits = willing.iter().any(|n| n % servers.len() == i);
                let latency = Duration::MAX / load.max(1);
                rig.servers.each[i] = Server { load, latency, ramp: (ramp - 0.5).max(0.0), admits };
            }
            let picked = rig.pick(key);
            prop_assert_eq!(picked.is_some(), !willing.is_empty());
            prop_assert!(picked.is_none_or(|i| rig.servers.each[i].admits));
            prop_assert_eq!(rig.servers.admitted, usize::from(picked.is_some()));
        }
    }
}
