//! Operators' changes to single servers.

use std::{mem, time::Duration};

use tracing::info;

use super::{Member, Pool};
use crate::{
    breaker::{Mode, State},
    config,
    meter::lock,
};

/// An operator's change to one server.
#[derive(Clone, Copy, Debug, Default)]
pub struct Edit {
    pub weight: Option<u32>,
    pub drained: Option<bool>,
    pub circuit: Option<Mode>,
    /// Makes it the pool's primary, although it is refused or stale.
    pub primary: bool,
    /// If this ends a drain, the server gets nothing until a probe that begins from now on passes.
    pub probe_first: bool,
    /// Resets its open connections, in old processes too.
    pub close: bool,
}

#[derive(Debug, PartialEq)]
pub enum EditError {
    NoSuchServer,
    NoBreaker,
    NoRole,
    NotPrimary,
}

impl Pool {
    /// Applies an operator's change; traffic follows it by the time this returns. A replaced
    /// server may have its successor's name, and then both change.
    pub fn edit(&self, server: &str, edit: Edit, now: Duration) -> Result<(), EditError> {
        let inner = &mut *lock(&self.inner);
        let named = |member: &&mut Member| &*member.server.name == server;
        let members = Vec::from_iter(inner.members.iter_mut().filter(named));
        if members.is_empty() {
            return Err(EditError::NoSuchServer);
        }
        if edit.circuit.is_some() && inner.settings.config.breaker.is_none() {
            return Err(EditError::NoBreaker);
        }
        if edit.primary {
            let primaries = inner.primaries.as_mut().ok_or(EditError::NoRole)?;
            // A claim outlasts its server, and choosing a dead one would leave the pool with none.
            let working = members.iter().find(|it| it.is_working_primary());
            if !working.is_some_and(|it| primaries.choose(it.server.endpoint())) {
                return Err(EditError::NotPrimary);
            }
            info!(pool = %self.name, server, "primary chosen by an operator");
        }
        let mut changed = edit.primary || edit.close;
        for member in members {
            let was_drained = member.drained;
            changed |= self.apply_edit(member, edit);
            if edit.drained.is_some() {
                let is_checked = member.probed && inner.settings.config.check.is_some();
                let waits = edit.probe_first && is_checked && !member.drained;
                let from = member
                    .enabled_at
                    .or(was_drained.then_some(now))
                    .filter(|_| waits);
                changed |= mem::replace(&mut member.enabled_at, from) != from;
            }
            if edit.close {
                info!(pool = %self.name, server, "connections reset by an operator");
                self.close_all_connections(&member.server);
            }
        }
        // A script that repeats itself must not rebuild a large table each time.
        if changed {
            self.publish(inner, now);
        }
        Ok(())
    }

    /// An operator has listed the server anew, which overrules their earlier weight.
    pub fn forget_set_weight(&self, server: &str, now: Duration) {
        let inner = &mut *lock(&self.inner);
        let member = inner.members.iter_mut().find(|m| &*m.server.name == server);
        if member.and_then(|member| member.set_weight.take()).is_some() {
            self.publish(inner, now);
        }
    }

    /// For a server whose address may have been given to another meanwhile.
    pub(super) fn forget_edits(&self, member: &mut Member, now: Duration, config: &config::Pool) {
        let in_file = member.drained_in_file;
        let mut edited = (mem::replace(&mut member.drained, in_file) != in_file)
            | member.set_weight.take().is_some();
        if let Some((breaker, circuit)) = config.breaker.as_deref().zip(member.server.circuit.get())
            && matches!(
                circuit.state(breaker, now),
                State::ForcedOpen | State::Disabled
            )
        {
            circuit.set_mode(&self.share, Mode::Reset);
            edited = true;
        }
        if edited {
            let (pool, server) = (&self.name, &member.server.name);
            info!(%pool, %server, "operators' changes dropped: it failed a probe while absent from DNS");
        }
    }

    /// Says whether anything changed.
    fn apply_edit(&self, member: &mut Member, edit: Edit) -> bool {
        let (pool, server, why) = (&self.name, &member.server.name, "set by an operator");
        let before = (member.weight(), member.drained);
        // The operator means whichever server has the address now.
        member.failed_while_absent = false;
        member.set_weight = edit
            .weight
            .map(|it| it.min(1000) as u16)
            .or(member.set_weight);
        if let Some(weight) = edit.weight.filter(|&weight| weight != before.0) {
            info!(%pool, %server, weight, "weight {why}");
            self.event_bus
                .tell("weight", pool, Some(server), &weight.to_string(), why);
        }
        if let Some(drained) = edit.drained.filter(|&drained| drained != member.drained) {
            member.drained = drained;
            self.announce_drain(member, false);
        }
        if let Some(mode) = edit.circuit
            && let Some(change) = member.server.circuit().set_mode(&self.share, mode)
        {
            self.circuit_changed(&member.server, &change);
            return true;
        }
        before != (member.weight(), member.drained)
    }
}
