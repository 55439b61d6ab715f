//! The servers that an earlier process's table forwards to, which stand in for ours at a start.

use std::collections::HashSet;

use super::{
    inspect,
    slots::{Row, SLOTS, Target},
    view::{self, Family},
};
use crate::{clock, config::Strategy, health::State, pool::Pool};

/// One listener's slots, by [`Family`].
#[derive(Default)]
pub struct LeftOver([Vec<Target>; 2]);

impl LeftOver {
    /// What cannot be read counts as empty.
    pub fn read(table: &str, id: &str) -> Self {
        Self(Family::ALL.map(|family| {
            let maps = [true, false].map(|with_port| view::map_name(id, with_port, family));
            let slots = maps.iter().flat_map(|map| inspect::slots(table, map));
            let mut slots = Vec::from_iter(slots.flatten());
            slots.sort_unstable();
            slots.into_iter().map(|(_, target)| target).collect()
        }))
    }

    /// The rows to use where the pool has no usable server yet. They leave out the servers that
    /// are drained or have failed, and are empty for good once the pool awaits no more verdicts.
    pub fn rows(&mut self, pool: &Pool) -> [Row; 2] {
        if self.0.iter().all(Vec::is_empty) {
            return Default::default();
        }
        let servers = pool.status(clock::now()).servers;
        if !pool.is_detecting() && servers.iter().all(|it| it.health != State::Detecting) {
            *self = Self::default();
        }
        let out = (servers.iter())
            .filter(|it| it.drained || it.weight == 0 || it.health == State::Unhealthy);
        let out: HashSet<_> = out.filter_map(|it| Target::of(&it.server)).collect();
        let is_hashed = pool.settings().config.strategy == Strategy::Hash;
        self.0.each_ref().map(|slots| Row {
            hashed: is_hashed && slots.len() == SLOTS,
            slots: Vec::from_iter(slots.iter().copied().filter(|it| !out.contains(it))),
        })
    }
}
