//! Takes probe results into a pool.

use std::{borrow::Cow, sync::Arc, time::Duration};

use super::{Inner, Member, Pool, SMALL, Server, Settings};
use crate::{
    config::{OnUnhealthy, Role},
    health::State,
    meter::lock,
};

/// What a probe that passed found out besides.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Findings {
    /// The role that the server reported, whichever the pool wants.
    pub role: Option<Role>,
    /// It responded with a `drain_status`.
    pub drained: bool,
    /// From `weight_header`.
    pub weight_percent: Option<u8>,
}

impl Pool {
    /// Counts one probe's result, and acts on it.
    pub fn report(
        &self,
        server: &Arc<Server>,
        passed: bool,
        reason: Cow<'static, str>,
        took: Duration,
        now: Duration,
    ) {
        let inner = &mut *lock(&self.inner);
        let member = Member::find(&mut inner.members, server);
        let (Some(member), Some(check)) = (member, &inner.settings.config.check) else {
            return;
        };
        self.probe_times.observe(took);
        let reason = match member.history.last_reason() {
            Some(last) if last.as_str() == reason => last.clone(),
            _ => inner.reasons.share(reason),
        };
        if passed {
            member.passes += 1;
        } else {
            member.failures += 1;
            member.failed_while_absent |= member.absent;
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
        let was_detecting = member.is_detecting();
        if let Some(state) = member.health.record(check, passed, now) {
            self.turned(member, state, &inner.settings);
            if was_detecting && inner.members.len() <= SMALL {
                // A probe may end a moment before `settle` runs; its peers enter with it.
                self.end_periods(inner, now);
            }
            self.changed(inner, now);
        }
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
            if let Some(state) = member.health.settle(check, now) {
                self.turned(member, state, &inner.settings);
                changed = true;
            }
        }
        changed
    }

    fn turned(&self, member: &mut Member, state: State, settings: &Settings) {
        let server = &member.server;
        member.changes += 1;
        if state == State::Unhealthy && settings.config.on_unhealthy == OnUnhealthy::Close {
            self.close_connections(server);
        }
        let reason = member.history.last_reason().or(member.failure.as_ref());
        let reason = reason.map_or("", |reason| reason.as_str());
        self.hub.health(&self.name, &server.name, state, reason);
    }
}
