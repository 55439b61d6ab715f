//! One kernel listener while it runs: its rows of slots, and the servers that have its flows.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tracing::warn;

use super::{
    choice::Choice,
    left_over::LeftOver,
    ruleset::Count,
    slots::Target,
    sweep::{FlowAction, Group},
    view::{self, Family, View},
};
use crate::{
    config,
    meter::{Counter, ListenerMeter, Rejection},
    pool::{Pool, Server, Settings, Table},
};

/// More than a large pool takes to publish a change.
const PUBLISHING: Duration = Duration::from_millis(500);

/// A listener with `forwarding = "kernel"`.
pub struct Forward {
    pub name: String,
    pub listener: Arc<config::Listener>,
    pub pool: Arc<Pool>,
    pub meter: Arc<ListenerMeter>,
}

pub struct KernelListener {
    pub id: String,
    pub forward: Forward,
    pub left_over: LeftOver,
    settings: Arc<Settings>,
    /// The one that `choices` and `known` follow.
    table: Option<Arc<Table>>,
    /// By [`Family`].
    choices: [Choice; 2],
    known: HashMap<Target, Known>,
    /// Our share of the listener's `connections`.
    open: u64,
}

/// A server of the pool, or one that has left and may still have flows.
struct Known {
    /// `None` for a server that only an earlier process knew.
    server: Option<Arc<Server>>,
    /// When the connections to such a server end.
    deadline: Option<Duration>,
    /// The last reset of its connections that was carried out, and the one in progress.
    cut: Option<Duration>,
    cutting: Option<Duration>,
    listed: bool,
    /// It was out of the rules before the current walk began.
    left: bool,
    /// Our share of the server's `active`.
    open: u64,
}

impl KernelListener {
    pub fn new(id: String, forward: Forward) -> Self {
        Self {
            id,
            settings: forward.pool.settings(),
            forward,
            left_over: LeftOver::default(),
            table: None,
            choices: Default::default(),
            known: HashMap::new(),
            open: 0,
        }
    }

    pub fn reconfigure(&mut self, forward: Forward) {
        self.set_open(0);
        self.settings = forward.pool.settings();
        (self.forward, self.table) = (forward, None);
        self.set_open(self.known.values().map(|known| known.open).sum());
    }

    /// Catches up with the pool, and says whether that had changed.
    pub fn refresh(&mut self, now: Duration) -> bool {
        let table = self.forward.pool.table();
        if (self.table.as_ref()).is_some_and(|old| Arc::ptr_eq(old, &table)) {
            return false;
        }
        let stand_ins = self.left_over.rows(&self.forward.pool);
        for (family, stand_in) in Family::ALL.into_iter().zip(stand_ins) {
            if family.is_used_by(&self.forward.listener) {
                self.choices[family as usize].follow(&table, family);
                self.choices[family as usize].stand_in = stand_in;
            }
        }

        // Where two servers share an address, the one that gets traffic stands for it.
        let members = self.forward.pool.servers();
        let in_use = table.tiers.iter().rev().flat_map(|tier| &tier.servers);
        let listed = members.iter().chain(in_use);
        let listed: HashMap<_, _> = listed
            .filter_map(|it| Some((Target::of(it)?, it)))
            .collect();
        self.known.retain(|target, known| {
            known.listed = false;
            known.server.is_some() || !listed.contains_key(&target.portless())
        });
        self.warn_of_families(&members);
        for (target, server) in listed {
            if !Family::of(target.ip).is_used_by(&self.forward.listener) {
                continue;
            }
            let new = || Known::new(Some(server.clone()), now);
            let known = self.known.entry(target).or_insert_with(new);
            if known.server.as_ref().is_none_or(|old| old.id != server.id) {
                *known = new();
            }
            (known.listed, known.left) = (true, false);
        }
        self.table = Some(table);
        true
    }

    pub fn view(&self) -> View<'_> {
        let stand_ins = self.choices.iter().flat_map(|it| &it.stand_in.slots);
        View {
            id: &self.id,
            listener: &self.forward.listener,
            check: self.settings.config.check.as_ref(),
            rows: self.choices.each_ref().map(Choice::row),
            servers: self.known.keys().chain(stand_ins).copied().collect(),
            check_ports: (self.known.iter())
                .filter_map(|(target, known)| Some((*target, known.server.as_ref()?.check_port?)))
                .collect(),
        }
    }

    pub fn orders(&mut self, listening: bool, now: Duration) -> Group {
        // After a restart no server has passed its health checks yet, and the flows have nowhere better to go.
        let waiting = self.forward.pool.is_detecting();
        let fail_open = self.table.as_ref().is_some_and(|table| table.fail_open);
        let fates = self.known.iter_mut().map(|(target, known)| {
            let server = known.server.as_ref();
            let stays = server.is_some_and(|server| server.keeps_sessions());
            let removed = server.is_some_and(|server| server.is_removed());
            // Resetting its connections waits until the rules no longer send the server new flows.
            let wait = (stays && !fail_open).then_some(PUBLISHING);
            let cut_at = server.map_or(known.deadline, |server| server.cut_at());
            let due = |at: &Duration| at.saturating_add(wait.unwrap_or_default()) <= now;
            known.cutting = cut_at.filter(due).filter(|&at| known.cut != Some(at));
            known.left = !known.listed;
            match known.cutting {
                Some(_) => (*target, FlowAction::Cut),
                None if stays || (waiting && !removed) => (*target, FlowAction::Keep),
                None => (*target, FlowAction::Move),
            }
        });
        Group {
            id: self.id.clone(),
            protocol: self.forward.listener.protocol,
            addresses: self.forward.listener.address.clone(),
            listening,
            fates: fates.collect(),
            // It may be a server that joins during the walk.
            others: FlowAction::Keep,
            open: HashMap::new(),
        }
    }

    /// Takes in what a walk found, and says whether the rules must learn or forget a server.
    pub fn record(&mut self, open: &HashMap<Target, u64>, drained_by: Duration) -> bool {
        let at_first = self.known.len();
        for target in open.keys() {
            if !self.known.contains_key(target) && !self.known.contains_key(&target.portless()) {
                let mut stray = Known::new(None, Duration::ZERO);
                stray.deadline = Some(drained_by);
                self.known.insert(*target, stray);
            }
        }
        let before = self.known.len();
        self.known.retain(|target, known| {
            known.cut = known.cutting.take().or(known.cut);
            known.set_open(open.get(target).copied().unwrap_or(0));
            known.open > 0 || !known.left
        });
        self.set_open(open.values().sum());
        before > at_first || self.known.len() < before
    }

    /// Adds the growth of one of the table's counters, if it is this listener's.
    pub fn credit(&self, name: &str, member: Option<Target>, growth: Count) {
        let tally = self.forward.meter.kernel();
        let rejected = |why: Rejection| tally.rejected[why as usize].add(growth.packets);
        match (name.strip_prefix(&self.id), member) {
            (Some("_in"), _) => tally.bytes_in.add(growth.bytes),
            (Some("_out"), _) => tally.bytes_out.add(growth.bytes),
            (Some("_accepted"), _) => tally.accepted.add(growth.packets),
            (Some("_denied"), _) => rejected(Rejection::Denied),
            (Some("_unserved"), _) => rejected(Rejection::NoServer),
            (Some(_), Some(target)) if name == view::set_name(&self.id, target) => {
                if let Some(server) = self.known.get(&target).and_then(|k| k.server.as_ref()) {
                    server.kernel_tally().selected.add(growth.packets);
                }
            }
            _ => {}
        }
    }

    /// The server that flows to this address and port reach.
    pub fn server(&self, target: Target) -> Option<&Server> {
        let known = (self.known.get(&target)).or_else(|| self.known.get(&target.portless()));
        known?.server.as_deref()
    }

    fn set_open(&mut self, open: u64) {
        let connections = &self.forward.meter.kernel().connections;
        set_share(connections, &mut self.open, open);
    }

    fn warn_of_families(&mut self, servers: &[Arc<Server>]) {
        for family in Family::ALL {
            let served = servers
                .iter()
                .any(|it| it.location.ip().map(Family::of) == Some(family));
            let listens = family.is_used_by(&self.forward.listener);
            let warned = &mut self.choices[family as usize].warned;
            if served != listens && !servers.is_empty() && !std::mem::replace(warned, true) {
                let outcome = if served {
                    "servers get nothing, as the listener has no such address"
                } else {
                    "clients are refused, as the pool has no such server"
                };
                warn!(
                    listener = %self.forward.name,
                    "the kernel cannot forward between IPv4 and IPv6: IPv{} {outcome}",
                    family.digit()
                );
            }
        }
    }
}

impl Drop for KernelListener {
    fn drop(&mut self) {
        self.set_open(0);
    }
}

impl Known {
    fn new(server: Option<Arc<Server>>, now: Duration) -> Self {
        let cut_at = server.as_ref().and_then(|server| server.cut_at());
        Self {
            server,
            deadline: None,
            cut: cut_at.filter(|&at| at <= now),
            cutting: None,
            listed: false,
            left: false,
            open: 0,
        }
    }

    fn set_open(&mut self, open: u64) {
        match &self.server {
            // A server gets its counters only with its first traffic.
            Some(server) if open != self.open => {
                set_share(&server.kernel_tally().active, &mut self.open, open);
            }
            _ => self.open = open,
        }
    }
}

impl Drop for Known {
    fn drop(&mut self) {
        self.set_open(0);
    }
}

/// Several listeners add to one server's gauge.
fn set_share(gauge: &Counter, share: &mut u64, value: u64) {
    gauge.add(value.wrapping_sub(*share));
    *share = value;
}
