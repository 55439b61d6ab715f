//! The rig that drives a pool on a virtual clock.

mod absent;
mod changes;
mod circuits;
mod findings;
mod large;
mod leases;
mod model;
mod primary;
mod primary_model;
mod queue;
mod replaced;
mod restart;
mod sharing;
mod slow_start;
mod standby;
mod status;
mod traffic;

use std::{collections::BTreeSet, net::IpAddr, path::Path};

use super::*;
use crate::{
    balance, breaker,
    config::{self, Role},
};

/// A dropped lease reads the real clock, which must never seem to be ahead of the virtual one.
const START: Duration = Duration::from_secs(1_000_000_000);
const DRAIN: Duration = Duration::from_secs(30);
/// One result decides, and a new server is `detecting` for a second.
const CHECK: &str = "check = { interval = '1s', healthy_threshold = 1, unhealthy_threshold = 1 }";
const BREAKER: &str =
    "breaker = { consecutive_failures = 1, open_duration = '10s', half_open_calls = 1 }";

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

#[derive(Default)]
pub struct Bare;

impl Idle for Bare {
    fn tidy(&self, _: Duration) -> bool {
        false
    }

    fn clear(&self) {}
}

/// Lines of a pool's table; without one about the check, [`CHECK`] is added.
fn settings(keys: &[&str]) -> Arc<Settings> {
    let has_check = keys.iter().any(|key| key.starts_with("check"));
    let text = format!(
        "listeners.l = {{ protocol = 'http', address = '127.0.0.1:80', pool = 'p' }}\n\
         [pools.p]\nservers = '127.0.0.1:1'\n{}\n{}",
        if has_check { "" } else { CHECK },
        keys.join("\n")
    );
    let config = config::parse(&text, Path::new("/evenkeel.toml")).unwrap();
    let config = config.pools["p"].clone();
    Arc::new(Settings {
        config,
        tls: None,
        login: Default::default(),
    })
}

/// Words such as `a`, or `b/1` for a server of priority 1. `-c` is absent from DNS.
fn specs(servers: &str) -> Vec<Spec> {
    let spec = |word: &str| {
        let (name, priority) = word.split_once('/').unwrap_or((word, "0"));
        let name = name.trim_start_matches('-');
        Spec {
            name: name.into(),
            location: Location::new(
                [127, 0, 0, 1].into(),
                Some(balance::key(name.as_bytes()) as u16),
            ),
            host: Some("web.test".into()),
            check_port: None,
            drained: false,
            weight: 10,
            priority: priority.parse().unwrap(),
            weight_from_dns: false,
            absent: word.starts_with('-'),
        }
    };
    servers.split_whitespace().map(spec).collect()
}

fn role(role: Role) -> Findings {
    Findings {
        role: Some(role),
        ..Findings::default()
    }
}

/// With the default thresholds of 3.
fn with_role(role: Role, initial: &str) -> Arc<Settings> {
    let check = format!("check = {{ interval = '1s', initial = '{initial}' }}");
    let mut config =
        (*settings(&[&check, "fail_open = false", "on_unhealthy = 'close'"]).config).clone();
    config.check.as_mut().unwrap().role = role;
    Arc::new(Settings {
        config: Arc::new(config),
        tls: None,
        login: Default::default(),
    })
}

fn terms() -> Terms {
    Terms {
        hold: true,
        awaited: false,
        resolved: true,
        drain_timeout: DRAIN,
    }
}

struct Fixture {
    pool: Arc<Pool>,
    workers: [Local<Bare>; 2],
    now: Duration,
}

impl Fixture {
    fn empty(settings: Arc<Settings>, now: Duration) -> Self {
        let pool = Arc::new(Pool::new("p", settings, Arc::new(EventBus::new(2))));
        let workers = [0, 1].map(|worker| Local::new(pool.clone(), worker));
        Self { pool, workers, now }
    }

    fn detecting(keys: &[&str], servers: &str) -> Self {
        let rig = Self::empty(settings(keys), START);
        rig.list(servers);
        rig
    }

    fn healthy(keys: &[&str], servers: &str) -> Self {
        let mut rig = Self::detecting(keys, servers);
        rig.prove(servers);
        rig
    }

    /// The pool of the next process, whose file gives `settings` and `specs`.
    fn upgraded(&self, settings: Arc<Settings>, specs: &[Spec]) -> Self {
        let handed = serde_json::to_string(&self.pool.save(self.now)).unwrap();
        let next = Self::empty(settings.clone(), self.now);
        let saved = serde_json::from_str(&handed).unwrap();
        next.pool.restore(saved, next.now);
        next.pool
            .update(settings, specs, terms(), &KnownHealth::default(), next.now);
        next
    }

    fn list(&self, servers: &str) {
        self.update(&specs(servers), terms());
    }

    fn update(&self, specs: &[Spec], terms: Terms) {
        let settings = self.pool.settings();
        self.pool
            .update(settings, specs, terms, &KnownHealth::default(), self.now);
    }

    fn reload(&self, keys: &[&str], servers: &str) {
        let (settings, specs) = (settings(keys), specs(servers));
        self.pool
            .update(settings, &specs, terms(), &KnownHealth::default(), self.now);
    }

    fn wait(&mut self, seconds: u64) {
        self.now += secs(seconds);
        self.pool.settle(self.now);
    }

    fn prove(&mut self, servers: &str) {
        self.probe(servers, true);
        self.wait(1);
    }

    fn probe(&self, servers: &str, passed: bool) {
        let reason = if passed { "status 200" } else { "status 503" };
        let (all, took) = (self.pool.servers(), Duration::ZERO);
        for Spec { name, .. } in specs(servers) {
            let server = all.iter().find(|server| server.name == name).unwrap();
            self.pool
                .report(server, passed, reason.into(), took, self.now);
        }
    }

    /// A probe that passes, and finds this out.
    fn find(&self, server: &str, findings: Findings) {
        let (outcome, took) = (Outcome::Passed(findings), Duration::ZERO);
        self.pool.report(
            &self.server(server),
            outcome,
            "passed".into(),
            took,
            self.now,
        );
    }

    /// Probes one after another. `a` is a primary, `a=r` a replica, and `a=x` fails.
    /// `a=q` is a primary whose query fails.
    fn see(&mut self, servers: &str) {
        for word in servers.split_whitespace() {
            self.now += Duration::from_millis(1);
            match word.split_once('=') {
                None => self.find(word, role(Role::Primary)),
                Some((name, "r")) => self.find(name, role(Role::Replica)),
                Some((name, "q")) => {
                    let (server, outcome) =
                        (self.server(name), Outcome::FailedInRole(Role::Primary));
                    self.pool
                        .report(&server, outcome, "no row".into(), Duration::ZERO, self.now);
                }
                Some((name, _)) => self.probe(name, false),
            }
        }
    }

    fn edit(&self, server: &str, change: impl FnOnce(&mut Edit)) {
        let mut edit = Edit::default();
        change(&mut edit);
        self.pool.edit(server, edit, self.now).unwrap();
    }

    fn drain(&self, server: &str) {
        self.edit(server, |edit| edit.drained = Some(true));
    }

    fn set_circuit(&self, server: &str, mode: breaker::Mode) {
        self.edit(server, |edit| edit.circuit = Some(mode));
    }

    fn status(&self, name: &str) -> ServerStatus {
        self.pool.server_status(name, self.now).unwrap()
    }

    fn server(&self, name: &str) -> Arc<Server> {
        self.status(name).server
    }

    fn ask(&self, client: u8) -> Ask<'static> {
        Ask {
            client: IpAddr::from([127, 0, 0, client]),
            key: None,
            cookie: None,
            tried: &[],
            lasting: false,
            now: self.now,
        }
    }

    fn pick(&self) -> Result<Lease<Bare>, Refusal> {
        self.workers[0].pick(self.ask(1))
    }

    /// A lease on one server, as a retry that has been through all the others gets it.
    fn lease(&self, name: &str) -> Lease<Bare> {
        let others = self.pool.servers().into_iter().filter(|s| &*s.name != name);
        let tried = &Vec::from_iter(others.map(|server| server.id));
        let ask = Ask {
            tried,
            ..self.ask(1)
        };
        self.workers[0].pick(ask).unwrap()
    }

    /// The servers that many clients reach, in the order of their names.
    fn reached(&self) -> String {
        let pick = |client| self.workers[usize::from(client % 2)].pick(self.ask(client));
        let names: BTreeSet<_> = (0..200).flat_map(pick).map(|it| name(&it)).collect();
        Vec::from_iter(names).join(" ")
    }
}

/// What `keep_current` does when it wakes.
fn keep(rig: &Fixture) {
    if rig.pool.stale.load(Relaxed) || rig.now >= rig.pool.table().valid_until {
        rig.pool.publish(&mut lock(&rig.pool.inner), rig.now);
    }
}

fn name(lease: &Lease<Bare>) -> String {
    lease.server().name.to_string()
}
