//! The routes of one host.

use super::{
    denials::Denials,
    group::{Group, Rule},
    incoming::Incoming,
    index::Paths,
    path,
};
use crate::config::Route;

#[derive(Default)]
pub struct Site {
    groups: Vec<Group>,
    /// Indexes into `groups`.
    paths: Paths<Option<usize>>,
    denials: Option<Box<Denials>>,
    has_literal_denial: bool,
}

impl Site {
    pub fn add(&mut self, route: &Route, index: usize) {
        let place = self
            .paths
            .entry(&route.path, |key| path::normal(key).into());
        let place = *place.get_or_insert(self.groups.len());
        if place == self.groups.len() {
            self.groups.push(Group::new(&route.path, index));
        }
        let group = &mut self.groups[place];
        group.routes.push(index);
        self.has_literal_denial |= route.action.is_literal_denial();
        if !route.action.is_denial() || route.action.is_literal_denial() {
            return;
        }
        if group.denials.is_empty() {
            self.denials.get_or_insert_default().add(&route.path, place);
        }
        group.denials.push(index);
    }

    /// Call it after the last `add`.
    pub fn compile(&mut self, rules: &[Rule]) {
        self.paths.compile(false);
        self.denials.iter_mut().for_each(|it| it.compile());
        self.groups.iter_mut().for_each(|it| it.compile(rules));
    }

    pub fn find(&self, rules: &[Rule], incoming: &Incoming) -> Option<usize> {
        let path = match self.paths.reads_path() {
            true => path::normal(incoming.path),
            false => "".into(),
        };
        let holds = |route: usize| rules[route].conditions.hold(incoming);
        let find = |path: &str| {
            (self.paths).find_map(path, |&place| self.groups[place?].first(incoming, holds))
        };
        if self.has_literal_denial
            && path != incoming.path
            && let Some(route) = find(incoming.path).filter(|&it| rules[it].is_literal_denial)
        {
            return Some(route);
        }
        find(&path)
    }

    /// A denial that takes the request as some server reads it. `taker` would take it otherwise.
    pub fn denial(
        &self,
        rules: &[Rule],
        incoming: &Incoming,
        taker: Option<&Rule>,
    ) -> Option<usize> {
        let denials = self.denials.as_ref()?;
        denials.find(&self.groups, &self.paths, rules, incoming, taker)
    }
}
