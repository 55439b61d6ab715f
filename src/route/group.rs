//! The routes that have the same host and path.

use std::{cmp::Reverse, collections::HashSet};

use super::{conditions::Conditions, incoming::Incoming, index::Map, path, values::Field};
use crate::config::{PathMatch, Route};

/// Up to this many routes are quicker tried in turn.
const FEW: usize = 6;

/// What matching needs of a route.
pub struct Rule {
    pub conditions: Conditions,
    pub is_denial: bool,
    pub is_literal_denial: bool,
    /// The prefix that it matches, and what replaces it.
    pub prefix_change: Option<(String, String)>,
    /// It passes on only some paths, to servers whose paths some route renames.
    pub serves_renamed: bool,
}

impl Rule {
    pub fn all(routes: &[Route]) -> Vec<Self> {
        let renaming = routes.iter().filter(|it| it.prefix_change().is_some());
        let renamed = HashSet::from_iter(renaming.flat_map(|it| it.action.pools()));
        routes.iter().map(|it| Self::new(it, &renamed)).collect()
    }

    fn new(route: &Route, renamed: &HashSet<&str>) -> Self {
        Self {
            serves_renamed: route.path != PathMatch::Any
                && route.action.pools().any(|pool| renamed.contains(pool)),
            conditions: Conditions::new(&route.conditions),
            is_denial: route.action.is_denial(),
            is_literal_denial: route.action.is_literal_denial(),
            prefix_change: (route.prefix_change()).map(|(old, new)| (old.into(), new.into())),
        }
    }
}

/// Of two paths that match, the greater is tried first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Rank {
    Any,
    /// Twice the slashes, and one for what follows the last.
    Prefix(usize),
    /// By its first route.
    Regex(Reverse<usize>),
    Exact,
}

/// All lists hold indexes of routes, in file order.
pub struct Group {
    pub rank: Rank,
    pub routes: Vec<usize>,
    /// Those that apply to every reading.
    pub denials: Vec<usize>,
    /// In a large group, the routes that want certain values of one field.
    keyed: Option<Box<Keyed>>,
}

struct Keyed {
    field: Field,
    by_value: Map<Vec<u8>, Vec<usize>>,
    others: Vec<usize>,
}

impl Group {
    pub fn new(path: &PathMatch, first: usize) -> Self {
        let rank = match path {
            PathMatch::Any => Rank::Any,
            PathMatch::Prefix(prefix) => {
                let prefix = path::normal(prefix);
                Rank::Prefix(2 * prefix.matches('/').count() + usize::from(!prefix.ends_with('/')))
            }
            PathMatch::Regex(_) => Rank::Regex(Reverse(first)),
            PathMatch::Exact(_) => Rank::Exact,
        };
        Self {
            rank,
            routes: Vec::new(),
            denials: Vec::new(),
            keyed: None,
        }
    }

    /// Indexes a large group by the field that most of its routes ask for.
    pub fn compile(&mut self, rules: &[Rule]) {
        let key = |&route: &usize| rules[route].conditions.key();
        let mut fields = Vec::from_iter(self.routes.iter().filter_map(key).map(|key| key.0));
        fields.sort_unstable();
        let most = fields.chunk_by(|a, b| a == b).max_by_key(|run| run.len());
        let Some(&[field, ..]) = most.filter(|run| run.len() > FEW) else {
            return;
        };
        let (mut by_value, mut others) = (Map::<_, Vec<_>>::default(), Vec::new());
        for route in &self.routes {
            match key(route).filter(|key| key.0 == field) {
                Some((_, values)) => (values.iter())
                    .for_each(|it| by_value.entry(it.clone().into()).or_default().push(*route)),
                None => others.push(*route),
            }
        }
        self.keyed = Some(Box::new(Keyed {
            field: field.clone(),
            by_value,
            others,
        }));
    }

    /// The first route that `test` accepts. It may accept only routes whose conditions hold.
    pub fn first(&self, incoming: &Incoming, test: impl Fn(usize) -> bool) -> Option<usize> {
        let first = |routes: &[usize], end| {
            let mut routes = routes.iter().copied().take_while(|&route| route < end);
            routes.find(|&route| test(route))
        };
        let Some((keyed, request)) = self.keyed.as_ref().zip(incoming.request) else {
            return first(&self.routes, usize::MAX);
        };
        let mut wanting = None;
        let is_repeated = (keyed.field).any(request, |value| {
            wanting.replace(keyed.by_value.get(value)).is_some()
        });
        if is_repeated {
            return first(&self.routes, usize::MAX);
        }
        let found = (wanting.flatten()).and_then(|routes| first(routes, usize::MAX));
        first(&keyed.others, found.unwrap_or(usize::MAX)).or(found)
    }
}
