//! How long a server that a reload or DNS has replaced stays in use.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use super::{Inner, Member, Pool, Standing};
use crate::meter::lock;

/// What a pool's listed servers can do, now and soon.
struct Availability {
    /// The best priority of a server that takes traffic.
    ready: Option<u32>,
    /// The best priority of one that is still `detecting`, or not yet resolved.
    pending: Option<u32>,
    resolved: bool,
}

impl Availability {
    fn of(inner: &Inner) -> Self {
        let best = |wanted: fn(&Member) -> bool| {
            let members = inner.listed().iter().filter(|member| wanted(member));
            members.map(|member| member.priority).min()
        };
        Self {
            ready: best(Member::is_ready),
            pending: inner
                .awaited
                .then_some(0)
                .or_else(|| best(Member::is_detecting)),
            resolved: inner.resolved,
        }
    }

    fn needs(&self, replaced: &Member) -> bool {
        match (self.pending, self.ready) {
            (None, None) => self.resolved && replaced.absent && replaced.is_up(),
            (None, Some(_)) => false,
            (Some(_), None) => true,
            // A new server that would only be a standby succeeds nobody.
            (Some(pending), Some(ready)) => pending <= ready && replaced.priority < ready,
        }
    }
}

/// Puts healthy absent servers to use if no other is ready. Not if that is only because operators
/// have taken the listed ones out.
pub fn recall_held(inner: &mut Inner, now: Duration) {
    let listed = inner.listed_count();
    if !inner.resolved
        || listed == inner.members.len()
        || inner
            .listed()
            .iter()
            .chain(inner.replaced())
            .any(Member::is_ready)
        || !inner
            .listed()
            .iter()
            .any(|it| it.is_wanted() && !it.is_up())
    {
        return;
    }
    for member in &mut inner.members[listed..] {
        if member.is_ready() && !member.failed_while_absent && !member.is_dormant() {
            member.standing = Standing::Replaced;
            member.server.cancel_deadline(now);
        }
    }
}

impl Pool {
    /// An operator has removed this server, so it goes even if it has no successor yet.
    pub fn remove_replaced(&self, name: &str, now: Duration) {
        let inner = &mut *lock(&self.inner);
        if inner.replaced().any(|member| &*member.server.name == name) {
            self.release(inner, |member| &*member.server.name == name, now);
            self.publish(inner, now);
        }
    }

    /// Lets go of the replaced servers that the pool can do without.
    pub(super) fn release_replaced(&self, inner: &mut Inner, now: Duration) {
        if inner.replaced().next().is_some() {
            let outlook = Availability::of(inner);
            self.release(inner, |member| !outlook.needs(member), now);
        }
    }

    fn release(&self, inner: &mut Inner, goes: impl Fn(&Member) -> bool, now: Duration) {
        let (listed, cut_at) = (inner.listed_count(), now + inner.drain_timeout);
        for mut member in inner.members.split_off(listed) {
            if member.standing == Standing::Replaced && goes(&member) {
                if !member.absent {
                    self.retire(&member, cut_at);
                    continue;
                }
                member.hold(cut_at);
            }
            inner.push(member);
        }
    }

    /// The server leaves the pool for good.
    pub(super) fn retire(&self, member: &Member, cut_at: Duration) {
        let server = &member.server;
        if member.standing != Standing::Held {
            server.set_deadline(cut_at);
        }
        self.announce_removal(server, cut_at);
        server.keeps_sessions.store(false, Relaxed);
        server.removed.store(true, Relaxed);
        if let Some(circuit) = server.circuit.get() {
            circuit.retire(&self.share);
        }
    }
}
