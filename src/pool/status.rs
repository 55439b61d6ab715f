//! A reading of a pool, for operators.

use std::{
    array,
    collections::HashSet,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::{Inner, Member, Pool, QueueStatus, Server, Standing, Table, shares::Shares};
use crate::{
    breaker, health,
    meter::{HistogramReading, lock},
};

pub struct Status {
    /// True while it is in effect.
    pub fail_open: bool,
    /// How many servers could take a new request. At 0, the pool refuses or queues everyone.
    pub usable: usize,
    /// With `role = "primary"`: how many servers reported primary at their latest probe.
    pub primaries: Option<usize>,
    /// The listed servers, then the replaced ones, with each name once.
    pub servers: Vec<ServerStatus>,
    /// Servers that are no longer listed, but in use until others can take over.
    pub replaced: Vec<Arc<Server>>,
    pub probe_times: HistogramReading,
    pub queue: QueueStatus,
}

pub struct ServerStatus {
    pub server: Arc<Server>,
    pub weight: u32,
    pub priority: u32,
    pub drained: bool,
    pub health: health::State,
    /// It works, but has another role than the check wants.
    pub has_other_role: bool,
    /// `None` in a pool without a breaker.
    pub circuit: Option<breaker::State>,
    /// Why it gets no traffic, or would get none if the pool were not failing open.
    pub reason: Option<String>,
    /// When its health, its circuit or whether it is drained last changed.
    pub since: jiff::Timestamp,
    /// Its part of the pool's new traffic, from 0 to 1.
    pub share: f64,
    pub standby: bool,
    pub active: u64,
    pub selected: u64,
    pub errors: u64,
    /// `None` until its first HTTP response.
    pub responses: Option<Box<Responses>>,
    pub passes: u64,
    pub failures: u64,
    pub health_changes: u64,
}

/// A server's HTTP responses.
#[derive(Debug, PartialEq)]
pub struct Responses {
    /// Counts, in the order of [`Self::CLASSES`].
    pub by_class: [u64; 5],
    /// The sum of the waits for their headers.
    pub micros: u64,
}

impl Responses {
    pub const CLASSES: [&str; 5] = ["1xx", "2xx", "3xx", "4xx", "5xx"];

    pub fn count(&self) -> u64 {
        self.by_class.iter().sum()
    }

    fn of(server: &Server) -> Option<Box<Self>> {
        server.traffic.get()?;
        let responses = Self {
            by_class: array::from_fn(|class| server.total(|tally| &tally.responses[class])),
            micros: server.total(|tally| &tally.response_micros),
        };
        (responses.count() > 0).then(|| Box::new(responses))
    }
}

pub struct ProbeStatus {
    pub ago: Duration,
    pub took: Duration,
    pub passed: bool,
    pub reason: Arc<String>,
}

impl Pool {
    pub fn status(&self, now: Duration) -> Status {
        let inner = lock(&self.inner);
        let mut probe_times = HistogramReading::default();
        self.probe_times.add_to(&mut probe_times);
        let table = self.table.load();
        let shares = Shares::new(&inner, &table, now);
        let mut servers = Vec::with_capacity(inner.members.len());
        servers.extend(
            inner
                .listed()
                .iter()
                .map(|m| m.status(&inner, &shares, now)),
        );
        if inner.replaced().next().is_some() {
            // Two series of one name would fail a whole scrape.
            let mut names: HashSet<_> = inner.listed().iter().map(|m| &m.server.name).collect();
            let replaced = inner.replaced().filter(|m| names.insert(&m.server.name));
            servers.extend(replaced.map(|m| m.status(&inner, &shares, now)));
        }
        Status {
            fail_open: table.fail_open,
            usable: usable(&table, now),
            primaries: inner.primaries.as_ref().map(|_| {
                let primaries = inner
                    .members
                    .iter()
                    .filter(|m| m.told.is_primary == Some(true));
                HashSet::<_>::from_iter(primaries.map(|m| m.server.endpoint())).len()
            }),
            servers,
            replaced: inner.replaced().map(|m| m.server.clone()).collect(),
            probe_times,
            queue: self.queue.status(),
        }
    }

    /// The server that an operator would mean by this name.
    pub fn server_status(&self, name: &str, now: Duration) -> Option<ServerStatus> {
        let inner = lock(&self.inner);
        let member = inner.members.iter().find(|m| &*m.server.name == name)?;
        let table = self.table.load();
        Some(member.status(&inner, &Shares::new(&inner, &table, now), now))
    }

    /// A server's last probes, oldest first.
    pub fn probes(&self, server: &Server, now: Duration) -> Vec<ProbeStatus> {
        let mut inner = lock(&self.inner);
        let member = Member::find(&mut inner.members, server);
        member.map_or_else(Vec::new, |member| member.history.read(now))
    }
}

/// Counts the servers that a pick could take, now or once the better priorities have failed.
fn usable(table: &Table, now: Duration) -> usize {
    let config = &table.settings.config;
    if config.breaker.is_none() && config.max_connections.is_none() {
        return table.tiers.iter().map(|tier| tier.servers.len()).sum();
    }
    let mut usable = 0;
    for tier in &table.tiers {
        let mut some_full = false;
        for server in &tier.servers {
            let circuit = config.breaker.as_deref().zip(server.circuit.get());
            let load = config.max_connections.zip(server.traffic.get());
            if load.is_some_and(|(limit, traffic)| traffic.load.active.load(Relaxed) >= limit) {
                some_full |= circuit.is_none_or(|(b, it)| it.refuses_until(b, now).is_none());
            } else if circuit.is_none_or(|(breaker, it)| it.would_admit(breaker, now)) {
                usable += 1;
            }
        }
        if usable == 0 && some_full {
            // Load alone never spills to a standby.
            break;
        }
    }
    usable
}

impl Member {
    fn status(&self, inner: &Inner, shares: &Shares, now: Duration) -> ServerStatus {
        let (server, config) = (&self.server, &inner.settings.config);
        let circuit = |breaker| server.circuit.get().map(|c| c.state(breaker, now));
        ServerStatus {
            server: server.clone(),
            weight: self.fine_weight().div_ceil(100),
            priority: self.priority,
            drained: self.drained || self.told.drained,
            health: self.state(),
            has_other_role: self.has_other_role(config.role()),
            circuit: config
                .breaker
                .as_deref()
                .map(|b| circuit(b).unwrap_or(breaker::State::Closed)),
            reason: self.reason(inner, now),
            since: server.since.time(),
            share: shares.of(self),
            standby: shares.is_standby(self),
            active: server.total(|tally| &tally.active) + server.in_old_processes(),
            selected: server.total(|tally| &tally.selected),
            errors: server.total(|tally| &tally.errors),
            responses: Responses::of(server),
            passes: self.passes,
            failures: self.failures,
            health_changes: self.changes.into(),
        }
    }

    fn reason(&self, inner: &Inner, now: Duration) -> Option<String> {
        let (config, mut reasons) = (&inner.settings.config, Vec::new());
        let refusal = inner
            .primaries
            .as_ref()
            .and_then(|it| it.reason(self.server.endpoint()));
        match (self.state(), &self.failure) {
            _ if refusal.is_some() && self.is_working_primary() => {}
            (health::State::Unhealthy, Some(failure)) => reasons.push(failure.to_string()),
            (health::State::Unhealthy, None) => reasons.push("its probes failed".into()),
            (health::State::Detecting, _) => reasons.push(match self.history.last_reason() {
                Some(last) => format!("new and not proven yet; last probe: {last}"),
                None => "new and not probed yet".into(),
            }),
            _ => {}
        }
        reasons.extend(refusal);
        if let Some((breaker, circuit)) = config.breaker.as_ref().zip(self.server.circuit.get())
            && !circuit.is_closed()
        {
            reasons.extend(circuit.reason(breaker, now));
        }
        if self.drained && self.drained_in_file {
            reasons.push("drained by the file".into());
        } else if self.drained {
            reasons.push("drained by an operator".into());
        }
        if self.enabled_at.is_some() {
            let failure = self.failure.as_ref().filter(|_| self.told.failed);
            let last = failure
                .map(|it| format!(" (last probe: {it})"))
                .unwrap_or_default();
            reasons.push(format!("enabled, but no probe has passed since{last}"));
        }
        if self.told.drained {
            reasons.push("drained by its check's drain_status".into());
        }
        if self.told.weight_percent == 0 {
            reasons.push("its check's weight_header is 0".into());
        }
        if self.weight() == 0 {
            reasons.push("weight 0".into());
        }
        if self.standing == Standing::Held {
            reasons.push("not in the latest DNS response".into());
        }
        (!reasons.is_empty()).then(|| reasons.join("; "))
    }
}
