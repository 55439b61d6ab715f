//! The single-primary rule under any order of probes, reloads, renames and upgrades.

use std::{collections::BTreeMap, mem};

use super::*;

const NAMES: [&str; 4] = ["a", "b", "c", "d"];

struct World {
    rig: Fixture,
    /// Each process that an upgrade replaced, with where it reads on in the notices.
    old: Vec<(Fixture, u64)>,
    /// Pools under their former names, whose workers still sweep.
    renamed: Vec<Fixture>,
    notices: Notices,
    servers: String,
    /// What each server would tell a probe. `None` is down.
    roles: [Option<Role>; 4],
    /// Each probe in flight, with when it began and what it found.
    in_flight: BTreeMap<usize, (Duration, Option<Role>)>,
    /// The role in each server's latest probe that passed.
    seen: [Option<Role>; 4],
    connections: Vec<Lease<Bare>>,
    random: fastrand::Rng,
}

impl World {
    fn new(seed: u64, settings: &[Arc<Settings>; 2]) -> Self {
        let rig = Fixture::empty(settings[seed as usize % 2].clone(), START);
        rig.list("a b c d");
        let mut roles = [Some(Role::Replica); 4];
        roles[0] = Some(Role::Primary);
        Self {
            rig,
            old: Vec::new(),
            renamed: Vec::new(),
            notices: Notices::create().unwrap(),
            servers: "a b c d".into(),
            roles,
            in_flight: BTreeMap::new(),
            seen: [None; 4],
            connections: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// Begins or ends a probe.
    fn probe(&mut self, n: usize) {
        let now = self.rig.now;
        let Some((began, found)) = self.in_flight.remove(&n) else {
            self.in_flight.insert(n, (now, self.roles[n]));
            return;
        };
        if let Some(status) = self.rig.pool.server_status(NAMES[n], now) {
            let outcome = found.map_or(Outcome::Failed, |it| Outcome::Passed(role(it)));
            self.rig
                .pool
                .report(&status.server, outcome, "probed".into(), now - began, now);
            self.seen[n] = found.or(self.seen[n]);
        }
    }

    /// Something that evenkeel does, and that changes no server.
    fn act(&mut self) {
        self.rig.now += Duration::from_millis(50);
        let now = self.rig.now;
        match self.random.u8(..20) {
            0 => self.rig.list(&self.servers),
            1 => {
                self.rig.pool.freeze_primary(true, now);
                let next = self
                    .rig
                    .upgraded(self.rig.pool.settings(), &specs(&self.servers));
                next.pool
                    .event_bus
                    .to_old_processes
                    .get_or_init(|| self.notices.clone());
                self.old
                    .push((mem::replace(&mut self.rig, next), self.notices.end()));
                self.in_flight.clear();
            }
            2 => {
                let pool = Arc::new(self.rig.pool.rename("p", now));
                let workers = [0, 1].map(|worker| Local::new(pool.clone(), worker));
                self.renamed
                    .push(mem::replace(&mut self.rig, Fixture { pool, workers, now }));
                self.rig.list(&self.servers);
            }
            3 => self.rig.wait(1),
            _ => {
                let n = self.random.usize(..4);
                self.probe(n);
            }
        }
    }

    /// Connects to the server that gets traffic, and checks that no other has a connection left.
    fn serving(&mut self) -> Option<usize> {
        self.rig.now += Duration::from_millis(1);
        let now = self.rig.now;
        for (old, offset) in &mut self.old {
            for notice in self.notices.read(offset) {
                old.pool.heed(&notice, now);
            }
        }
        let old = self.old.iter().map(|(rig, _)| rig);
        for rig in old.chain(&self.renamed).chain([&self.rig]) {
            rig.workers[0].sweep(now);
        }
        self.connections.retain(|lease| !lease.is_cut());
        assert!(self.rig.pool.status(now).usable <= 1);
        let lease = self.rig.pick().ok();
        let serving = lease
            .as_ref()
            .and_then(|it| NAMES.iter().position(|n| *n == name(it)));
        self.connections.extend(lease);
        let connected = BTreeSet::from_iter(self.connections.iter().map(name));
        assert!(connected.len() <= 1, "{connected:?} have connections");
        assert!(serving.is_none_or(|n| self.seen[n] == Some(Role::Primary)));
        self.rig.now += Duration::from_millis(1);
        serving
    }
}

fn both_initials() -> [Arc<Settings>; 2] {
    ["first_probe", "detecting"].map(|initial| with_role(Role::Primary, initial))
}

#[test]
fn two_primaries_never_get_traffic_and_a_stale_one_never_does() {
    let (settings, mut takeovers) = (both_initials(), 0);
    for seed in 0..60 {
        let mut world = World::new(seed, &settings);
        let (mut last, mut stale) = (None::<usize>, BTreeSet::new());
        for _ in 0..400 {
            let n = world.random.usize(..4);
            match world.random.u8(..60) {
                0..5 => {
                    let roles = [
                        None,
                        Some(Role::Primary),
                        Some(Role::Replica),
                        Some(Role::Replica),
                    ];
                    world.roles[n] = roles[world.random.usize(..4)];
                }
                5 => {
                    // One may leave DNS, and later be forgotten.
                    let form = ["", "-", "gone"][world.random.usize(..3)];
                    let word =
                        |i: usize| format!("{}{} ", if i == n { form } else { "" }, NAMES[i]);
                    world.servers = (0..4)
                        .map(word)
                        .filter(|it| !it.starts_with("gone"))
                        .collect();
                    world.rig.list(&world.servers);
                }
                6 => {
                    let edit = Edit {
                        primary: true,
                        ..Edit::default()
                    };
                    if world.rig.pool.edit(NAMES[n], edit, world.rig.now).is_ok() {
                        stale.remove(&n);
                    }
                }
                _ => world.act(),
            }
            let is_primary = |n: &usize| world.seen[*n] == Some(Role::Primary);
            stale.retain(is_primary);
            last = last.filter(is_primary);
            if let Some(serving) = world.serving() {
                assert!(!stale.contains(&serving), "seed {seed}");
                let loser = last.replace(serving).filter(|&last| last != serving);
                takeovers += usize::from(loser.is_some());
                stale.extend(loser);
            }
        }
    }
    assert!(takeovers > 20, "only {takeovers} takeovers were tried");
}

#[test]
fn a_clean_switchover_always_ends_with_the_new_primary_serving() {
    let settings = both_initials();
    for seed in 0..60 {
        let (mut world, mut primary) = (World::new(seed, &settings), 0);
        for _ in 0..4 {
            let next = world.random.usize(..4);
            for (n, role) in [(primary, Role::Replica), (next, Role::Primary)] {
                world.roles[n] = Some(role);
                for _ in 0..world.random.u8(..20) {
                    world.act();
                    world.serving();
                }
            }
            primary = next;
        }
        for turn in 0..32 {
            world.rig.wait(1);
            world.probe(turn % 4);
        }
        assert_eq!(world.serving(), Some(primary), "seed {seed}");
    }
}
