//! A pool's state as an upgrade hands it over and the state file keeps it. Later releases must read
//! these fields.

use std::{
    collections::BTreeSet,
    net::IpAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{
    Location, Member, Pool, Spec, Standing, list_key,
    member::{Admission, Reported},
};
use crate::{
    breaker,
    clock::Shift,
    config::{Role, SocketPath, Zone},
    health::{
        Health, State,
        primary::{Primaries, Status},
    },
    meter::lock,
};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Saved {
    id: Option<u64>,
    servers: Vec<SavedServer>,
    replaced: Vec<SavedServer>,
    held: Vec<SavedServer>,
    /// By these two the next process knows the pool under another name.
    pub uses: BTreeSet<String>,
    pub list_key: Option<u64>,
    primaries: Option<Primaries>,
    sticky: Vec<(IpAddr, u64, Duration)>,
    /// No process watched the servers between its saving and now.
    #[serde(skip)]
    has_gap: bool,
}

impl Saved {
    /// Keeps what still holds at a start. Unless the state is `recent`, that is only what operators
    /// have changed and which servers were seen as primaries.
    pub fn after_restart(&mut self, recent: Option<Shift>) {
        self.has_gap = true;
        self.primaries.iter_mut().for_each(Primaries::reopen_choice);
        if recent.is_none() {
            // Where two have one name and address, the later one counts.
            self.held.append(&mut self.replaced);
            self.held.append(&mut self.servers);
        }
        for server in [&mut self.servers, &mut self.replaced, &mut self.held]
            .into_iter()
            .flatten()
        {
            server.circuit = server
                .circuit
                .take()
                .and_then(|it| it.after_restart(recent));
            server.healthy_since = recent
                .zip(server.healthy_since)
                .map(|(by, at)| by.apply(at));
            server.dormant |= recent.is_none();
        }
    }

    pub fn addresses(&self) -> impl Iterator<Item = Location> {
        let all = self.servers.iter().chain(&self.replaced).chain(&self.held);
        all.map(SavedServer::location)
    }
}

#[derive(Serialize, Deserialize)]
struct SavedServer {
    name: Arc<str>,
    ip: IpAddr,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    zone: Option<Zone>,
    port: Option<u16>,
    /// With this, `ip` means nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    socket: Option<SocketPath>,
    host: Option<Arc<str>>,
    weight: u32,
    set_weight: Option<u32>,
    priority: u32,
    drained: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    drained_in_file: bool,
    health: Health,
    /// When its latest slow start began.
    healthy_since: Option<Duration>,
    failure: Option<Arc<String>>,
    circuit: Option<breaker::Saved>,
    #[serde(default)]
    failed_while_absent: bool,
    #[serde(default)]
    keeps_traffic: bool,
    #[serde(default)]
    had_traffic: bool,
    #[serde(default)]
    told: Reported,
    check_port: Option<u16>,
    /// When it entered its state, in seconds since 1970.
    since: Option<u32>,
    /// See [`Member::is_dormant`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    dormant: bool,
    /// It was enabled, and no probe has passed since.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    awaits_probe: bool,
}

impl SavedServer {
    fn location(&self) -> Location {
        let (ip, zone, port) = (self.ip, self.zone.clone(), self.port);
        (self.socket.clone()).map_or(Location::Ip { ip, zone, port }, Location::Unix)
    }
}

impl Pool {
    pub fn save(&self, now: Duration) -> Saved {
        Saved {
            sticky: self.sticky.save(now),
            ..self.save_servers()
        }
    }

    /// Without the sticky table, which changes with every client.
    pub fn save_servers(&self) -> Saved {
        let inner = lock(&self.inner);
        let save = |member: &Member| SavedServer {
            name: member.server.name.clone(),
            ip: member.server.endpoint().0,
            zone: member.server.location.zone().cloned(),
            port: member.server.location.port(),
            socket: member.server.location.socket().cloned(),
            host: member.server.host.clone(),
            weight: member.given_weight,
            set_weight: member.set_weight.map(u32::from),
            priority: member.priority,
            drained: member.drained,
            drained_in_file: member.drained_in_file,
            health: member.health.clone(),
            healthy_since: member.server.ramp_start.get(),
            failure: member.failure.clone(),
            circuit: member.server.circuit.get().map(|circuit| circuit.save()),
            failed_while_absent: member.failed_while_absent,
            keeps_traffic: member.keeps_traffic,
            had_traffic: member.had_traffic,
            told: member.told,
            check_port: member.server.check_port,
            since: Some(member.server.since.seconds()),
            dormant: member.is_dormant(),
            awaits_probe: member.enabled_at.is_some(),
        };
        Saved {
            id: Some(self.id()),
            servers: inner.listed().iter().map(save).collect(),
            replaced: inner.replaced().map(save).collect(),
            held: inner.unlisted(Standing::Held).map(save).collect(),
            uses: BTreeSet::new(),
            list_key: Some(list_key(&inner.settings.config)),
            primaries: inner.primaries.clone(),
            sticky: Vec::new(),
            has_gap: false,
        }
    }

    /// Fills a new pool with the old process's servers, for `update` to treat as a reload would.
    pub fn restore(&self, saved: Saved, now: Duration) {
        let inner = &mut *lock(&self.inner);
        self.id.store(saved.id.unwrap_or(self.id()), Relaxed);
        let config = inner.settings.config.clone();
        let primaries = saved.primaries.filter(|_| config.role() == Role::Primary);
        let has_gap = saved.has_gap;
        let restore = |saved: SavedServer, standing| {
            let spec = Spec {
                location: saved.location(),
                name: saved.name,
                host: saved.host,
                check_port: saved.check_port,
                weight: saved.weight.min(1000),
                priority: saved.priority,
                drained: saved.drained_in_file,
                weight_from_dns: false,
                absent: false,
            };
            let mut member = Member::new(&spec, config.check.as_ref(), self.event_bus.workers, now);
            member.set_weight = saved.set_weight.map(|weight| weight.min(1000) as u16);
            member.drained = saved.drained;
            member.failed_while_absent = saved.failed_while_absent;
            if let Some(circuit) = saved.circuit.filter(|_| config.breaker.is_some()) {
                member.server.circuit().restore(&self.share, &circuit);
            }
            member.enabled_at = (saved.awaits_probe && config.check.is_some()).then_some(now);
            if saved.dormant {
                (member.standing, member.probed) = (Standing::Held, false);
                return member;
            }
            member.failure = saved.failure;
            member.keeps_traffic = saved.keeps_traffic;
            member.had_traffic = saved.had_traffic;
            if config.check.is_some() {
                member.told = saved.told;
            }
            // A period that outlasts a new server's was set by a slower check than today's.
            let longest = Health::new(config.check.as_ref(), now).detecting_until();
            member.health = saved.health;
            if (member.health.state() == State::Disabled) != config.check.is_none()
                || member.health.detecting_until() > longest
            {
                member.health.check_changed(config.check.as_ref(), now);
            }
            if let Some(since) = saved.healthy_since {
                member.server.ramp_start.set(since);
            }
            match primaries
                .as_ref()
                .and_then(|it| it.status(member.server.endpoint()))
            {
                _ if has_gap => {}
                Some(Status::Current) => member.admission = Admission::Admitted,
                Some(Status::Refused | Status::Stale) => member.admission = Admission::Refused,
                _ => {}
            }
            (member.standing, member.was_ready) = (standing, member.is_ready());
            if let Some(seconds) = saved.since {
                member.server.since.restore(member.state_code(), seconds);
            }
            member
        };
        for (standing, servers) in [
            (Standing::Listed, saved.servers),
            (Standing::Replaced, saved.replaced),
            (Standing::Held, saved.held),
        ] {
            inner.members.reserve_exact(servers.len());
            for server in servers {
                inner.push(restore(server, standing));
            }
        }
        inner.primaries = primaries;
        inner.last_primary = inner.primary().map(|it| (it.endpoint(), Vec::new()));
        self.sticky.restore(saved.sticky);
    }
}
