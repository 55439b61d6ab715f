//! Changes to a pool's list of servers.

use std::{
    collections::HashMap,
    mem,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tracing::info;

use super::{
    KnownHealth, Member, Pool, Settings, Spec, Standing,
    member::{Admission, Reported},
};
use crate::{breaker::Mode, config::Role, health::State, meter::lock};

/// What becomes of the servers that leave a pool.
#[derive(Clone, Copy)]
pub struct Terms {
    /// They stay in use while their successors are `detecting`.
    pub hold: bool,
    /// More servers are coming, once a name has been looked up.
    pub awaited: bool,
    /// DNS gives it addresses. An empty response has its own rules.
    pub resolved: bool,
    pub drain_timeout: Duration,
}

impl Pool {
    /// Makes `specs` the pool's servers. One with a known name and address keeps its state, and
    /// one that is new to this check starts with the health that is `known`.
    pub fn update(
        &self,
        settings: Arc<Settings>,
        specs: &[Spec],
        terms: Terms,
        known: &KnownHealth,
        now: Duration,
    ) {
        let inner = &mut *lock(&self.inner);
        let before = mem::replace(&mut inner.settings, settings.clone());
        let check = settings.config.check.as_ref();
        (inner.awaited, inner.drain_timeout) = (terms.awaited, terms.drain_timeout);

        match settings.config.role() {
            Role::Primary => drop(inner.primaries.get_or_insert_default()),
            _ => (inner.primaries, inner.last_primary) = (None, None),
        }

        // The servers that a pool starts with cause no events.
        let announce =
            self.version.load(Relaxed) > 0 || !inner.members.iter().all(Member::is_dormant);
        // The host is part of the address: TLS and probes ask for the server by it.
        let key = |Member { server: s, .. }: &Member| {
            (
                s.name.clone(),
                s.location.clone(),
                s.host.clone(),
                s.check_port,
            )
        };
        let mut old = Vec::from_iter(mem::take(&mut inner.members).into_iter().map(Some));
        let places: HashMap<_, _> = old.iter().flatten().map(key).zip(0..old.len()).collect();

        inner.members.reserve_exact(specs.len());
        let same_probes = before.probes_like(&settings);
        // A repaired check may find several primaries, and the first to respond must not win.
        let asks_anew = !same_probes || before.login.password != settings.login.password;
        let rechecks = asks_anew && inner.lacks_primary();
        let mut added = Vec::new();
        let (absent, cut_at) = (|spec: &&Spec| spec.absent, now + terms.drain_timeout);
        for spec in specs
            .iter()
            .filter(|it| !absent(it))
            .chain(specs.iter().filter(absent))
        {
            let place = places.get(&(
                spec.name.clone(),
                spec.location.clone(),
                spec.host.clone(),
                spec.check_port,
            ));
            let mut member = match place.and_then(|&place| old[place].take()) {
                Some(mut member) => {
                    self.follow_settings(&mut member, &before, &settings, now);
                    if !same_probes {
                        self.join_probes(&mut member, &settings, known);
                    }
                    if rechecks && member.admission != Admission::Unprobed {
                        member.recheck = Some(now);
                    }
                    self.relist(&mut member, spec, &settings, cut_at, now);
                    member
                }
                None => {
                    let mut member = Member::new(spec, check, self.event_bus.workers, now);
                    if let Some(shared) = known.get(&member, &settings) {
                        (member.health, member.told, member.failure) = shared;
                    }
                    added.push((inner.members.len(), spec));
                    if announce && !spec.absent {
                        self.announce(&member, "added", member.state().name());
                    }
                    member
                }
            };
            if member.standing == Standing::Held && member.server.cut_at().is_none() {
                // It may have sessions that an upgrade handed over.
                member.hold(cut_at);
            }
            inner.push(member);
        }

        let leavers: HashMap<_, _> = old
            .iter()
            .flatten()
            .map(|it| (&it.server.location, it))
            .collect();
        for (slot, spec) in added {
            if let Some(leaver) = leavers.get(&spec.location)
                && !leaver.failed_while_absent
            {
                self.inherit(&mut inner.members[slot], spec, leaver, &settings);
            }
        }

        let same_question = before.asks_the_same_as(&settings);
        for mut member in old.into_iter().flatten() {
            if member.is_dormant() && terms.awaited {
                inner.push(member);
                continue;
            }
            let was_listed = member.standing == Standing::Listed;
            if was_listed {
                self.announce(&member, "removed", "no longer listed");
            }
            if member.standing == Standing::Replaced || (terms.hold && member.is_eligible()) {
                self.follow_settings(&mut member, &before, &settings, now);
                (member.standing, member.absent) = (Standing::Replaced, false);
                member.probed &= same_question;
                inner.push(member);
            } else {
                self.retire(&member, cut_at);
            }
        }
        inner.resolved = terms.resolved;
        self.publish(inner, now);
    }

    /// The pool is no longer configured: its connections get `drain_timeout`.
    pub fn close(&self, drain_timeout: Duration, now: Duration) {
        let (inner, cut_at) = (lock(&self.inner), now + drain_timeout);
        for member in &inner.members {
            self.retire(member, cut_at);
        }
        inner
            .queue
            .change_servers(|servers| servers.closes_at = Some(cut_at));
    }

    /// Brings a known server in line with how it is listed now.
    fn relist(
        &self,
        member: &mut Member,
        spec: &Spec,
        settings: &Settings,
        cut_at: Duration,
        now: Duration,
    ) {
        let is_news = !member.is_dormant() || self.version.load(Relaxed) > 0;
        member.give_weight(spec);
        if member.give_drained(spec) {
            self.announce_drain(member, true);
        }
        (member.priority, member.probed, member.absent) = (spec.priority, true, spec.absent);
        match (member.standing == Standing::Listed, spec.absent) {
            (true, true) => {
                self.announce(member, "removed", "not in the DNS response");
                match member.is_eligible() {
                    true => member.standing = Standing::Replaced,
                    false => member.hold(cut_at),
                }
            }
            (false, false) => {
                member.standing = Standing::Listed;
                member.server.cancel_deadline(now);
                if mem::take(&mut member.failed_while_absent) {
                    self.forget_edits(member, now, &settings.config);
                }
                if is_news {
                    self.announce(member, "added", member.state().name());
                }
            }
            _ => {}
        }
    }

    /// The same address under another name or host keeps operators' changes and its circuit.
    fn inherit(&self, member: &mut Member, spec: &Spec, from: &Member, settings: &Settings) {
        (member.given_weight, member.set_weight) = (from.given_weight, from.set_weight);
        member.give_weight(spec);
        (member.drained, member.was_ready) = (from.drained, from.was_ready);
        member.drained_in_file = from.drained_in_file;
        member.give_drained(spec);
        (member.keeps_traffic, member.had_traffic) = (from.keeps_traffic, from.had_traffic);
        if let Some(start) = from.server.ramp_start.get() {
            member.server.ramp_start.set(start);
        }
        if let Some(circuit) = from.server.circuit.get()
            && settings.config.breaker.is_some()
        {
            member
                .server
                .circuit()
                .restore(&self.share, &circuit.save());
        }
    }

    fn follow_settings(&self, member: &mut Member, old: &Settings, new: &Settings, now: Duration) {
        let check = new.config.check.as_ref();
        if old.config.role() != new.config.role() {
            (member.admission, member.recheck) = (Admission::at_first(check), None);
        }
        if check.is_none() {
            (member.told, member.enabled_at) = (Reported::default(), None);
        }
        if old.config.check.as_ref() != check
            && let Some(state) = member.health.check_changed(check, now)
        {
            member.changes += 1;
            let name = &member.server.name;
            self.event_bus
                .health(&self.name, name, state, "the pool's check changed");
        }
        if old.config.breaker.is_some()
            && new.config.breaker.is_none()
            && let Some(circuit) = member.server.circuit.get()
        {
            circuit.set_mode(&self.share, Mode::Reset);
        }
    }

    /// The server's check has changed, perhaps to one under which its health is known.
    fn join_probes(&self, member: &mut Member, settings: &Arc<Settings>, known: &KnownHealth) {
        let Some((health, told, failure)) = known.get(member, settings) else {
            return;
        };
        let state = health.state();
        if state == member.health.state() {
            (member.health, member.told) = (health, told);
        } else if state != State::Detecting {
            (member.health, member.told, member.failure) = (health, told, failure);
            member.changes += 1;
            let reason = "it shares another pool's probes";
            self.event_bus
                .health(&self.name, &member.server.name, state, reason);
        }
    }

    fn announce(&self, member: &Member, what: &str, reason: &str) {
        let (pool, server) = (&self.name, &member.server.name);
        info!(%pool, %server, "server {what}");
        self.event_bus
            .tell("server", pool, Some(server), what, reason);
    }
}
