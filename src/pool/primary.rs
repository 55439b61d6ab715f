//! Gives traffic to the one primary that the rule has chosen, and takes it from any other.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use tracing::info;

use super::{Inner, Member, Pool, Server, member::Admission, notices::Notice};
use crate::{
    health::{State, primary::Status},
    meter::lock,
};

impl Inner {
    /// The current primary, even if it is unhealthy.
    pub(super) fn primary(&self) -> Option<&Arc<Server>> {
        let current = self.primaries.as_ref()?.current()?;
        let mut servers = self.members.iter().map(|member| &member.server);
        servers.find(|server| server.endpoint() == current)
    }

    /// Whether it wants a primary and has no current one.
    pub(super) fn lacks_primary(&self) -> bool {
        self.primaries
            .as_ref()
            .is_some_and(|it| it.current().is_none())
    }

    /// A server has begun to report primary. Whatever kept probes from it may have hidden another
    /// primary too, so the servers of unknown role are asked again. Says whether there are any.
    pub(super) fn recheck_failed(&mut self, now: Duration) -> bool {
        let mut any = false;
        for member in &mut self.members {
            let address = member.server.endpoint();
            let has_claim = self
                .primaries
                .as_ref()
                .is_some_and(|it| it.status(address).is_some());
            if member.admission != Admission::Unprobed
                && member.told.is_primary.is_none()
                && !has_claim
            {
                (member.recheck, any) = (Some(now), true);
            }
        }
        any
    }
}

impl Pool {
    /// Forgets that servers from DNS were primaries, if the file or an operator has removed them.
    pub fn withdraw_claims(&self, is_removed: impl Fn(&str) -> bool, now: Duration) {
        let inner = &mut *lock(&self.inner);
        if inner
            .primaries
            .as_mut()
            .is_some_and(|it| it.unlist(is_removed))
        {
            self.publish(inner, now);
        }
    }

    /// Whether a server of this name was last seen as a primary. It may have left DNS since.
    pub fn has_claim_named(&self, name: &str) -> bool {
        let inner = lock(&self.inner);
        inner
            .primaries
            .as_ref()
            .is_some_and(|it| it.has_claim_named(name))
    }

    /// While an upgrade hands the choice over, this process chooses no other primary.
    pub fn freeze_primary(&self, frozen: bool, now: Duration) {
        let inner = &mut *lock(&self.inner);
        if let Some(primaries) = &mut inner.primaries {
            primaries.frozen = frozen;
            self.publish(inner, now);
        }
    }

    /// In a process that was upgraded: ends the connections that a newer one would have ended.
    pub fn heed(&self, notice: &Notice, now: Duration) {
        let inner = &mut *lock(&self.inner);
        let is_named = |server: &Server| server.endpoint() == notice.address;
        let is_out = |server: &Server| is_named(server) != notice.is_primary;
        // No notice tells of a recovery, so only a former primary is kept from further requests.
        let for_good = notice.is_primary || inner.primaries.is_some();
        for member in inner.members.iter_mut().filter(|it| is_out(&it.server)) {
            member.drained |= for_good;
            self.close_connections(&member.server);
        }
        let former = inner.last_primary.iter().flat_map(|(_, servers)| servers);
        for server in former.flat_map(Weak::upgrade).filter(|it| is_out(it)) {
            self.close_connections(&server);
        }
        self.changed(inner, now);
    }

    pub(super) fn choose_primary(&self, inner: &mut Inner) {
        let Some(primaries) = &mut inner.primaries else {
            return;
        };
        let members = &mut inner.members;
        let at = |address| {
            members
                .iter()
                .filter(move |it| it.server.endpoint() == address)
        };
        let all_probed = !inner.awaited && !members.iter().any(Member::is_awaited);
        primaries.drop_removed(|address| at(address).next().is_some());
        primaries.decide(all_probed, |address| at(address).any(|it| it.probed));

        let current = primaries.current();
        for member in members {
            let (address, before) = (member.server.endpoint(), member.state());
            let admission = match primaries.status(address) {
                Some(Status::Current) => Admission::Admitted,
                _ if member.admission == Admission::Unprobed => Admission::Unprobed,
                Some(Status::Undecided(_)) if current.is_none() && before != State::Unhealthy => {
                    Admission::Waiting
                }
                _ => Admission::Refused,
            };
            let is_chosen = admission == Admission::Admitted && member.admission != admission;
            if is_chosen && before == State::Unhealthy && member.is_working_primary() {
                // Writes have nowhere else to go, so it does not wait for `healthy_threshold`.
                member.health.enter(State::Healthy);
            }
            member.admission = admission;
            self.note_state(member, before, &inner.settings, Some(primaries));
        }
        self.close_others(inner);
    }

    /// At a takeover, whatever `on_unhealthy` says.
    fn close_others(&self, inner: &mut Inner) {
        let Some(primary) = inner.primary().cloned() else {
            return;
        };
        let address = primary.endpoint();
        let (before, mut servers) = inner.last_primary.take().unzip();
        if before != Some(address) {
            info!(pool = %self.name, server = %primary.name, "primary chosen");
            let former = servers
                .take()
                .into_iter()
                .flatten()
                .flat_map(|it| it.upgrade());
            let all = inner
                .members
                .iter()
                .map(|it| it.server.clone())
                .chain(former);
            all.filter(|it| it.endpoint() != address)
                .for_each(|it| self.close_connections(&it));
            self.tell_old_processes(&primary, true);
        }
        let mut servers = servers.unwrap_or_default();
        servers.retain(|it| it.upgrade().is_some_and(|it| it.is_removed()));
        let current = inner
            .members
            .iter()
            .filter(|it| it.server.endpoint() == address);
        servers.extend(current.map(|it| Arc::downgrade(&it.server)));
        inner.last_primary = Some((address, servers));
    }
}
