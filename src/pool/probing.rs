//! Takes probe results into a pool.

use std::{borrow::Cow, sync::Arc, time::Duration};

use tracing::info;

use super::{
    Inner, Member, Pool, SMALL, Server, Settings, Standing,
    member::{Admission, Reported},
};
use crate::{
    config::{Initial, OnUnhealthy, Role},
    health::{
        State,
        primary::{Candidate, Primaries, ProbedRole},
    },
    meter::lock,
};

/// What a probe that passed found out.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Findings {
    /// The role that the server reported, whether or not the check wants that one.
    pub role: Option<Role>,
    pub drained: bool,
    pub weight_percent: Option<u8>,
}

#[derive(Clone, Copy)]
pub enum Outcome {
    Passed(Findings),
    Failed,
    /// It failed after the server had reported this role.
    FailedInRole(Role),
}

impl From<bool> for Outcome {
    fn from(passed: bool) -> Self {
        match passed {
            true => Self::Passed(Findings::default()),
            false => Self::Failed,
        }
    }
}

/// What a result means for the probes to come.
#[derive(Clone, Copy, Default)]
pub struct Next {
    pub is_unhealthy: bool,
    /// The pool now has [urgent probes](Pool::urgent_probes).
    pub is_urgent: bool,
}

impl Pool {
    /// Counts one probe's result, and acts on it.
    pub fn report(
        &self,
        server: &Arc<Server>,
        outcome: impl Into<Outcome>,
        reason: Cow<'static, str>,
        took: Duration,
        now: Duration,
    ) -> Next {
        let inner = &mut *lock(&self.inner);
        let member = Member::find(&mut inner.members, server);
        let (Some(member), Some(check)) = (member, &inner.settings.config.check) else {
            return Next::default();
        };
        self.probe_times.observe(took);
        let (outcome, before) = (outcome.into(), member.state());
        let (use_before, admission_before) = (member.wanted_weight(), member.admission);
        let was_awaited = member.is_awaited();
        member.hear(outcome);
        let other_role = member.has_other_role(check.role);
        let passed = matches!(outcome, Outcome::Passed(_)) && !other_role;
        let reason = match check.role {
            Role::Primary if other_role => "it is a replica, wanted a primary".into(),
            Role::Replica if other_role => "it is a primary, wanted a replica".into(),
            _ => reason,
        };
        let reason = match member.history.last_reason() {
            Some(last) if last.as_str() == reason => last.clone(),
            _ => inner.reasons.share(reason),
        };
        if passed {
            member.passes += 1;
        } else {
            member.failures += 1;
            member.failed_while_absent |= member.absent && !other_role;
            member.failure = Some(reason.clone());
        }
        member.history.push(passed, reason, took, now);

        if passed
            && let Some(breaker) = &inner.settings.config.breaker
            && let Some(circuit) = server.circuit.get()
            && let Some(change) = circuit.on_probe_pass(breaker, now)
        {
            self.circuit_changed(server, &change);
        }
        let turned = match other_role {
            true => member.health.enter(State::Unhealthy),
            false => member.health.record(check, passed, now),
        };
        let is_unhealthy = member.health.state() == State::Unhealthy;
        if is_unhealthy && !passed {
            // What it asked for while it worked must not keep it from a pool that fails open.
            member.told = Reported {
                is_primary: member.told.is_primary,
                failed: member.told.failed,
                ..Reported::default()
            };
        }
        let claims_changed = (inner.primaries.as_mut())
            .is_some_and(|primaries| member.show_to(primaries, now.saturating_sub(took), now));
        self.note_state(member, before, &inner.settings, inner.primaries.as_ref());
        let use_changed = use_before != member.wanted_weight();
        if use_changed && passed {
            self.note_wishes(member, use_before);
        }
        let decides =
            |at: &mut Duration| (passed && *at <= now.saturating_sub(took)) || is_unhealthy;
        let is_enabled = member.enabled_at.take_if(decides).is_some();
        let changed =
            turned.is_some() || is_enabled || use_changed || admission_before != member.admission;
        let is_new_claim = claims_changed && member.told.is_primary == Some(true);
        let is_rechecked = was_awaited && !member.is_awaited();
        let rechecks = is_new_claim && inner.lacks_primary() && inner.recheck_failed(now);

        if turned.is_some() && before == State::Detecting && inner.members.len() <= SMALL {
            // A probe may end a moment before `settle` runs; its peers enter with it.
            self.end_periods(inner, now);
        }
        if claims_changed {
            self.publish(inner, now);
        } else if changed || is_rechecked {
            self.changed(inner, now);
        }
        let challenged = inner.primaries.as_ref().and_then(Primaries::challenged);
        Next {
            is_unhealthy,
            is_urgent: rechecks || (claims_changed && challenged.is_some()),
        }
    }

    /// The ids of the servers whose next probes must not wait for their turn.
    pub fn urgent_probes(&self) -> Vec<u64> {
        let inner = lock(&self.inner);
        let at_once = inner.first_probe_decides();
        let challenged = inner.primaries.as_ref().and_then(Primaries::challenged);
        let is_urgent = |member: &&Member| {
            (at_once && member.health.state() == State::Detecting)
                || member.is_awaited()
                || member.enabled_at.is_some()
                || challenged == Some(member.server.endpoint())
        };
        let urgent = inner.members.iter().filter(is_urgent);
        urgent.map(|member| member.server.id).collect()
    }

    /// Ends the detecting periods that are over, and says when the next one is.
    pub fn settle(&self, now: Duration) -> Option<Duration> {
        let inner = &mut *lock(&self.inner);
        if self.end_periods(inner, now) {
            self.publish(inner, now);
        }
        let ends = inner
            .members
            .iter()
            .filter_map(|m| m.health.detecting_until());
        ends.filter(|&end| end > now).min()
    }

    fn end_periods(&self, inner: &mut Inner, now: Duration) -> bool {
        let Some(check) = &inner.settings.config.check else {
            return false;
        };
        let mut changed = false;
        for member in &mut inner.members {
            let before = member.state();
            if member.health.settle(check, now).is_some() {
                self.note_state(member, before, &inner.settings, inner.primaries.as_ref());
                changed = true;
            }
        }
        changed
    }

    /// Acts on a server's state if it differs from the one `before`.
    pub(super) fn note_state(
        &self,
        member: &mut Member,
        before: State,
        settings: &Settings,
        primaries: Option<&Primaries>,
    ) {
        let (server, state) = (&member.server, member.state());
        if state == before {
            return;
        }
        member.changes += 1;
        if state == State::Unhealthy && settings.config.on_unhealthy == OnUnhealthy::Close {
            self.close_all_connections(server);
        }
        let refusal = primaries.and_then(|primaries| primaries.reason(server.endpoint()));
        let reason = member.history.last_reason().or(member.failure.as_ref());
        let reason = refusal
            .as_ref()
            .or(reason.map(|it| &**it))
            .map_or("", String::as_str);
        let other_role = member.has_other_role(settings.config.role());
        let is_failure = state == State::Unhealthy && !other_role;
        match other_role {
            _ if before == State::Detecting && self.start_log.covers(is_failure) => {
                (self.event_bus).tell(
                    "health",
                    &self.name,
                    Some(&server.name),
                    state.name(),
                    reason,
                );
            }
            true => self.event_bus.other_role(&self.name, &server.name, reason),
            false => self
                .event_bus
                .health(&self.name, &server.name, state, reason),
        }
    }

    fn note_wishes(&self, member: &Member, (was_drained, weight_before): (bool, u32)) {
        let (pool, server, why) = (&self.name, &member.server.name, "asked for by its check");
        let (drained, weight) = member.wanted_weight();
        if drained != was_drained {
            let verb = if drained { "drained" } else { "enabled" };
            info!(%pool, %server, "server {verb} by its check");
            self.event_bus
                .tell("drained", pool, Some(server), &drained.to_string(), why);
        }
        // A server may ask for another weight at every probe, which is too often for the log.
        if weight.div_ceil(100) != weight_before.div_ceil(100) {
            let weight = weight.div_ceil(100).to_string();
            self.event_bus
                .tell("weight", pool, Some(server), &weight, why);
        }
    }
}

impl Inner {
    pub(super) fn first_probe_decides(&self) -> bool {
        let check = self.settings.config.check.as_ref();
        check.is_some_and(|check| check.initial == Initial::FirstProbe)
    }
}

impl Member {
    /// Whether it has asked to be drained, and its fine weight.
    fn wanted_weight(&self) -> (bool, u32) {
        (self.told.drained, self.fine_weight())
    }

    /// A server that drains and then stops stays drained, though its probes fail.
    fn hear(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Failed => (self.told.is_primary, self.told.failed) = (None, true),
            Outcome::FailedInRole(role) => {
                (self.told.is_primary, self.told.failed) = (Some(role == Role::Primary), true);
            }
            Outcome::Passed(findings) => {
                self.told = Reported {
                    is_primary: findings.role.map(|role| role == Role::Primary),
                    failed: false,
                    drained: findings.drained,
                    weight_percent: findings.weight_percent.unwrap_or(100),
                };
            }
        }
    }

    /// Hands its latest probe to the rule, and says whether that changed any claim.
    fn show_to(&mut self, primaries: &mut Primaries, started: Duration, now: Duration) -> bool {
        let (seen, admission) = match self.told.is_primary {
            Some(true) => (ProbedRole::Primary, Admission::Waiting),
            Some(false) => (ProbedRole::Replica, Admission::Refused),
            None => (ProbedRole::Failed, Admission::Refused),
        };
        if self.admission == Admission::Unprobed {
            self.admission = admission;
        }
        self.recheck
            .take_if(|since| seen != ProbedRole::Failed || *since <= started);
        let candidate = Candidate {
            address: self.server.endpoint(),
            name: self.server.name.clone(),
            resolved: self.server.host.is_some()
                && (self.absent || self.standing == Standing::Listed),
        };
        primaries.observe(candidate, seen, started, now)
    }
}
