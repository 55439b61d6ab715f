//! Any history of changes, under one invariant: if a server that was serving is still up, and no
//! operator took it out, a change never makes the pool refuse traffic or send it to a dead server.
//!
//! An operator takes a server out by a command, or by dropping it from the file with no successor.
//! DNS takes one out only by leaving it absent for `dns.hold`.

use proptest::{
    prelude::{Just, Strategy, any, prop, prop_assert, prop_oneof, proptest},
    test_runner::{Config, RngSeed},
};

use super::*;
use crate::{
    breaker::{self, Mode},
    health,
};

const HOLD: Duration = Duration::from_secs(6);
/// Hosts below this are written as addresses. The others come from DNS.
const FIRST_RESOLVED: u8 = 4;
const HOSTS: u8 = 8;

/// The pool's `servers`.
#[derive(Clone, Debug, Default)]
struct File {
    /// Hosts, with their priorities.
    hosts: BTreeMap<u8, u32>,
    /// The DNS name's priority, if it is listed.
    name: Option<u32>,
}

#[derive(Clone, Debug)]
enum Step {
    Reload {
        file: File,
        rename: bool,
        upgrade: bool,
    },
    Rename {
        upgrade: bool,
    },
    Resolve(BTreeSet<u8>),
    Edit(u8, Edit),
    Add(u8),
    Remove(u8),
    // The rest happen to the pool, and are no changes to it.
    SetDown(u8, bool),
    FailRequest(u8),
    Wait,
}

fn file() -> impl Strategy<Value = File> {
    let priority = || prop_oneof![3 => Just(0), 1 => Just(1u32)];
    let hosts = prop::collection::btree_map(0..FIRST_RESOLVED, priority(), 0..3);
    (hosts, prop::option::weighted(0.7, priority()))
        .prop_map(|(hosts, name)| File { hosts, name })
        .prop_filter("no servers", |it| it.name.is_some() || !it.hosts.is_empty())
}

fn step() -> impl Strategy<Value = Step> {
    let none = Edit::default();
    let edit = prop_oneof![
        any::<bool>().prop_map(move |on| Edit {
            drained: Some(on),
            ..none
        }),
        prop::sample::select(&[0, 10][..]).prop_map(move |it| Edit {
            weight: Some(it),
            ..none
        }),
        prop::sample::select(&[Mode::ForcedOpen, Mode::Reset][..]).prop_map(move |it| Edit {
            circuit: Some(it),
            ..none
        }),
    ];
    prop_oneof![
        3 => (file(), any::<[bool; 2]>()).prop_map(|(file, [rename, upgrade])| Step::Reload { file, rename, upgrade }),
        1 => any::<bool>().prop_map(|upgrade| Step::Rename { upgrade }),
        5 => prop::collection::btree_set(FIRST_RESOLVED..HOSTS, 1..3).prop_map(Step::Resolve),
        4 => (0..HOSTS, edit).prop_map(|(host, edit)| Step::Edit(host, edit)),
        1 => (0..FIRST_RESOLVED).prop_map(Step::Add),
        1 => (0..HOSTS).prop_map(Step::Remove),
        3 => (0..HOSTS, any::<bool>()).prop_map(|(host, down)| Step::SetDown(host, down)),
        2 => (0..HOSTS).prop_map(Step::FailRequest),
        6 => Just(Step::Wait),
    ]
}

struct World {
    rig: Fixture,
    pool: String,
    keys: String,
    file: File,
    answer: BTreeSet<u8>,
    /// When each resolved host was last in the answer.
    last_seen: BTreeMap<u8, Duration>,
}

fn server_name(host: u8) -> String {
    let stem = if host < FIRST_RESOLVED {
        ""
    } else {
        "web.test@"
    };
    format!("{stem}{}:80", ip(host))
}

impl World {
    fn load(&mut self, upgrade: bool) {
        let entry = |address: &str, priority| {
            format!("{{ address = '{address}', priority = {priority} }},")
        };
        let hosts = self
            .file
            .hosts
            .iter()
            .map(|(&it, priority)| entry(&server_name(it), priority));
        let name = self
            .file
            .name
            .as_ref()
            .map(|priority| entry("web.test:80", priority));
        let keys = format!(
            "servers = [{}]\n{}",
            String::from_iter(hosts.chain(name)),
            self.keys
        );
        // A second pool has some of the same servers, and so knows their health.
        let other = "servers = ['127.0.0.0:80', '127.0.0.1:80']";
        let change = if upgrade {
            Fixture::upgrade
        } else {
            Fixture::reload
        };
        change(&mut self.rig, &[(&self.pool, &keys), ("other", other)]);
    }

    fn resolve(&mut self, answer: BTreeSet<u8>) {
        self.last_seen.extend(
            self.answer
                .iter()
                .chain(&answer)
                .map(|&it| (it, self.rig.now)),
        );
        self.answer = answer;
        if !self.answer.is_empty() {
            self.rig.resolve(&self.answer);
        }
    }

    fn take(&mut self, step: &Step) {
        let (pool, now) = (self.rig.pool(&self.pool), self.rig.now);
        match *step {
            Step::Reload {
                ref file,
                rename,
                upgrade,
            } => {
                self.pool.extend(rename.then_some('x'));
                self.file = file.clone();
                self.load(upgrade);
            }
            Step::Rename { upgrade } => {
                self.pool.push('x');
                self.load(upgrade);
            }
            Step::Resolve(ref answer) => self.resolve(answer.clone()),
            // A command for a server that the pool does not have is refused.
            Step::Edit(it, edit) => {
                drop(self.rig.pools.edit(&self.pool, &server_name(it), edit, now))
            }
            Step::Remove(it) => drop(self.rig.pools.remove(
                &pool,
                &server_name(it),
                &self.rig.dns,
                now,
            )),
            Step::Add(it) => self.rig.add(&self.pool, it),
            Step::SetDown(it, down) => {
                self.rig.down.retain(|&other| other != it);
                self.rig.down.extend(down.then_some(it));
                self.rig.wait(0);
            }
            Step::FailRequest(it) => {
                let lease = self
                    .rig
                    .leases(&self.pool)
                    .find(|lease| lease.server().location.ip() == Some(ip(it)));
                lease.into_iter().for_each(|mut lease| lease.failed(now));
            }
            Step::Wait => {
                self.rig.wait(1);
                self.resolve(self.answer.clone());
            }
        }
    }

    /// The hosts that fail their probes, and those that have failed real requests.
    fn dead(&self) -> BTreeSet<u8> {
        let pool = self.rig.pool(&self.pool);
        let is_open = |&it: &u8| {
            let status = pool.server_status(&server_name(it), self.rig.now);
            status.is_some_and(|status| status.circuit == Some(breaker::State::Open))
        };
        (0..HOSTS)
            .filter(|it| self.rig.down.contains(it) || is_open(it))
            .collect()
    }

    fn was_taken_out(&self, it: u8, step: &Step) -> bool {
        let by_command = match *step {
            Step::Remove(host) => host == it,
            Step::Edit(
                host,
                Edit {
                    drained,
                    weight,
                    circuit,
                    ..
                },
            ) => {
                host == it
                    && (drained == Some(true)
                        || weight == Some(0)
                        || circuit == Some(Mode::ForcedOpen))
            }
            _ => false,
        };
        let is_listed = match self.last_seen.get(&it) {
            Some(&seen) => self.file.name.is_some() && self.rig.now < seen + HOLD,
            // Only a reload can drop one that an operator added.
            None => self.file.hosts.contains_key(&it) || matches!(step, Step::Rename { .. }),
        };
        let servers = self.rig.pool(&self.pool).status(self.rig.now).servers;
        let has_successor = servers
            .iter()
            .any(|it| it.health == health::State::Detecting)
            || (self.file.name.is_some() && self.answer.is_empty());
        by_command || !(is_listed || has_successor)
    }
}

proptest! {
    #![proptest_config(Config {
        cases: 100,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn no_change_takes_traffic_from_the_last_good_servers(
        file in file(),
        steps in prop::collection::vec(step(), 20..100),
        fail_open: bool,
        percent in prop::sample::select(&[50, 100][..]),
    ) {
        let keys = format!(
            "fail_open = {fail_open}\n\
             breaker = {{ consecutive_failures = 1, open_duration = '20s', \
             recover_on_check = false, max_open_percent = {percent} }}"
        );
        let (answer, last_seen) = Default::default();
        let mut world = World { rig: Fixture::new(), pool: "p".into(), keys, file, answer, last_seen };
        world.load(false);
        for step in steps {
            let dead = world.dead();
            let pool = world.rig.pool(&world.pool);
            let mut serving = &world.rig.reached(&world.pool) - &dead;
            serving.retain(|&it| {
                let status = pool.server_status(&server_name(it), world.rig.now).unwrap();
                status.reason.is_none()
            });
            world.take(&step);
            let reached = world.rig.reached(&world.pool);
            let usable = world.rig.pool(&world.pool).status(world.rig.now).usable;
            prop_assert!(reached.is_empty() == (usable == 0), "{reached:?} of {usable}");
            let is_change = !matches!(step, Step::SetDown(..) | Step::FailRequest(_) | Step::Wait);
            if is_change && serving.iter().any(|&it| !world.was_taken_out(it, &step)) {
                prop_assert!(!reached.is_empty(), "{step:?} left nothing of {serving:?}");
                // An operator who resets a circuit means to try its server.
                let mut dead = dead;
                if let Step::Edit(it, Edit { circuit: Some(Mode::Reset), .. }) = step {
                    dead.retain(|other| *other != it || world.rig.down.contains(&it));
                }
                prop_assert!(reached.is_disjoint(&dead), "{step:?} reached {reached:?}");
            }
        }
    }
}
