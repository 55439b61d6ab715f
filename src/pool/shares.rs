//! How a pool's new traffic is divided among its servers.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use super::{Inner, Member, Table};
use crate::config::Strategy;

/// By the weights in force. Load, stickiness and slow start move the real shares away from these.
pub(super) struct Shares<'a> {
    inner: &'a Inner,
    table: &'a Table,
    now: Duration,
    /// The server that a pick prefers.
    first: Option<&'a Member>,
    total: u64,
}

impl<'a> Shares<'a> {
    pub fn new(inner: &'a Inner, table: &'a Table, now: Duration) -> Self {
        let mut shares = Self {
            inner,
            table,
            now,
            first: None,
            total: 0,
        };
        let preferred = table.tiers.iter().flat_map(|tier| &tier.servers);
        let mut members =
            preferred.filter_map(|it| inner.members.get(it.slot.load(Relaxed) as usize));
        shares.first = members.find(|member| shares.is_usable(member));
        shares.total = inner.members.iter().map(|it| shares.weight(it)).sum();
        shares
    }

    /// From 0 to 1.
    pub fn of(&self, member: &Member) -> f64 {
        self.weight(member) as f64 / self.total.max(1) as f64
    }

    /// Whether it could take traffic, and gets none because other servers come first.
    pub fn is_standby(&self, member: &Member) -> bool {
        self.first.is_some() && self.is_usable(member) && self.weight(member) == 0
    }

    fn is_usable(&self, member: &Member) -> bool {
        let breaker = self.inner.settings.config.breaker.as_deref();
        let circuit = breaker.zip(member.server.circuit.get());
        member.is_eligible()
            && (self.table.fail_open || member.is_up())
            && circuit.is_none_or(|(breaker, it)| it.refuses_until(breaker, self.now).is_none())
    }

    fn weight(&self, member: &Member) -> u64 {
        let Some(first) = self.first.filter(|_| self.is_usable(member)) else {
            return 0;
        };
        match self.table.strategy {
            _ if !self.table.fail_open && member.priority != first.priority => 0,
            Strategy::Failover => (member.server.id == first.server.id).into(),
            Strategy::RoundRobin => 1,
            _ => member.fine_weight().into(),
        }
    }
}
