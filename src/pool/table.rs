//! The servers that get traffic, worked out once for each change.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, OnceLock, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::{Inner, Member, SMALL, Server, Settings};
use crate::{
    balance::{self, Entry, Plan},
    config::{OnUnhealthy, Strategy},
    health,
};

/// The usable servers of one priority, in file order.
pub struct Tier {
    pub servers: Vec<Arc<Server>>,
    pub weights: Vec<u32>,
    pub(super) plan: Plan,
    /// Places by [`sticky_key`]. Only a sticky pool is sure to need them.
    places: OnceLock<HashMap<u64, usize>>,
}

pub struct Table {
    pub settings: Arc<Settings>,
    /// The pool's strategy, or the one that stands in for it while failing open.
    pub strategy: Strategy,
    /// In the order of preference. None is empty.
    pub tiers: Vec<Tier>,
    pub fail_open: bool,
    pub(super) is_detecting: bool,
    /// Whether a circuit's change calls for a new table.
    pub(super) follows_circuits: bool,
    /// When the first circuit that was left out takes calls again.
    pub(super) valid_until: Duration,
}

impl Table {
    pub(super) fn empty(settings: Arc<Settings>) -> Self {
        Self {
            strategy: settings.config.strategy,
            settings,
            tiers: Vec::new(),
            fail_open: false,
            is_detecting: false,
            follows_circuits: false,
            valid_until: Duration::MAX,
        }
    }

    pub(super) fn build(inner: &Inner, now: Duration) -> Self {
        let config = &inner.settings.config;
        let all = || inner.members.iter();
        let eligible = || all().filter(|member| member.is_eligible());

        let mut table = Self::empty(inner.settings.clone());
        // Having the other role says nothing about whether the pool will get a server.
        let judged = || {
            inner
                .listed()
                .iter()
                .filter(|it| !it.has_other_role(config.role()))
        };
        let all_detecting =
            (inner.awaited || judged().next().is_some()) && judged().all(Member::is_detecting);
        table.is_detecting =
            (all_detecting || inner.awaits_first_probe()) && !eligible().any(Member::is_up);
        table.fail_open = inner.fails_open();
        if table.fail_open && table.strategy == Strategy::Failover {
            table.strategy = Strategy::RoundRobin;
        }
        for member in all() {
            let stays = member.is_up() || (table.fail_open && !member.is_detecting());
            if member.server.keeps_sessions() != stays {
                member.server.keeps_sessions.store(stays, Relaxed);
            }
        }

        // A small pool passes over open circuits as it picks; a large one leaves them out here. So
        // does one with a queue, which is then served when a circuit takes calls again.
        let leaves_out = all().count() > SMALL || config.queue.is_some();
        let breaker = config.breaker.as_ref().filter(|_| leaves_out);
        table.follows_circuits = breaker.is_some()
            || config.slow_start.is_some()
            || !config.failback
            || config.on_outranked == OnUnhealthy::Close
            || inner.replaced().next().is_some();
        let mut tiers = BTreeMap::<u32, Vec<&Member>>::new();
        for member in eligible().filter(|member| table.fail_open || member.is_up()) {
            let circuit = breaker.zip(member.server.circuit.get());
            match circuit.and_then(|(breaker, circuit)| circuit.refuses_until(breaker, now)) {
                Some(end) => table.valid_until = table.valid_until.min(end),
                None if table.fail_open => tiers.entry(0).or_default().push(member),
                None => tiers.entry(member.priority).or_default().push(member),
            }
        }
        let tier = |members: Vec<_>| Tier::new(table.strategy, &members, config.sticky.is_some());
        let mut tiers = Vec::from_iter(tiers.into_values());
        if !config.failback {
            tiers
                .iter_mut()
                .for_each(|tier| tier.sort_by_key(|it| !it.keeps_traffic));
            tiers.sort_by_key(|tier| !tier[0].keeps_traffic);
        }
        table.tiers = tiers.into_iter().map(tier).collect();
        table
    }

    /// The health that every server in this table has.
    pub fn health(&self) -> health::State {
        match (self.fail_open, &self.settings.config.check) {
            (true, _) => health::State::Unhealthy,
            (false, Some(_)) => health::State::Healthy,
            (false, None) => health::State::Disabled,
        }
    }
}

impl Tier {
    fn new(strategy: Strategy, members: &[&Member], sticky: bool) -> Self {
        // Percentages of small weights are kept exact, as far as weights up to 1000 can do that.
        let is_whole = members.iter().all(|it| it.fine_weight() % 100 == 0);
        let most = members.iter().map(|it| it.fine_weight()).max().unwrap_or(0);
        let unit = if is_whole { 100 } else { most.div_ceil(1000) };
        let entries: Vec<_> = members
            .iter()
            .map(|member| Entry {
                name: &member.server.name,
                weight: member.fine_weight().div_ceil(unit),
            })
            .collect();
        let tier = Self {
            servers: members.iter().map(|member| member.server.clone()).collect(),
            weights: entries.iter().map(|entry| entry.weight).collect(),
            plan: Plan::new(strategy, &entries),
            places: OnceLock::new(),
        };
        if sticky {
            tier.places();
        }
        tier
    }

    pub(super) fn places(&self) -> &HashMap<u64, usize> {
        let keys = self.servers.iter().map(|server| sticky_key(server));
        self.places.get_or_init(|| keys.zip(0..).collect())
    }
}

/// What stands for a server in cookies and sticky tables, in every process.
pub(super) fn sticky_key(server: &Server) -> u64 {
    balance::key(server.name.as_bytes())
}
