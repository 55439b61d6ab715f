//! The row of slots that a listener uses for one address family.

use super::{
    slots::{Row, Target, Usable},
    view::Family,
};
use crate::{config::Strategy, pool::Table};

#[derive(Default)]
pub struct Choice {
    made_from: Option<(Strategy, Vec<Usable>)>,
    row: Row,
    /// Used while `row` is empty.
    pub stand_in: Row,
    pub warned: bool,
}

impl Choice {
    pub fn row(&self) -> &Row {
        match self.row.slots.is_empty() {
            true => &self.stand_in,
            false => &self.row,
        }
    }

    /// Takes the first priority that has a server of this family.
    pub fn follow(&mut self, table: &Table, family: Family) {
        let mut tiers = table.tiers.iter().map(|tier| {
            let servers = tier.servers.iter().zip(&tier.weights);
            let usable = servers.filter_map(|(server, &weight)| {
                Some(Usable {
                    target: Target::of(server).filter(|it| Family::of(it.ip) == family)?,
                    name: server.name.clone(),
                    weight,
                })
            });
            usable.collect::<Vec<_>>()
        });
        let usable = tiers.find(|tier| !tier.is_empty()).unwrap_or_default();
        let inputs = (table.strategy, usable);
        if self.made_from.as_ref() == Some(&inputs) {
            return;
        }
        self.row = Row::new(inputs.0, &inputs.1);
        let length = self.row.slots.len();
        if !self.row.hashed && length > 0 && self.made_from.is_some() {
            // A new rule counts from zero, which would favour the first server while one flaps.
            self.row.slots.rotate_left(fastrand::usize(..length));
        }
        self.made_from = Some(inputs);
    }
}
