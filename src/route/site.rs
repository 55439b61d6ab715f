//! The routes of one host.

use std::cell::LazyCell;

use regex::RegexBuilder;

use super::{
    group::{Group, Rule},
    incoming::Incoming,
    index::Paths,
    path, readings,
};
use crate::config::{PathMatch, Pattern, Route};

#[derive(Default)]
pub struct Site {
    groups: Vec<Group>,
    /// Indexes into `groups`.
    paths: Paths<Option<usize>>,
    /// The groups with a denial, by folded path.
    denied: Option<Box<Paths<Vec<usize>>>>,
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
        if !route.action.is_denial() {
            return;
        }
        if group.denials.is_empty() {
            let fold = |key: &str| readings::fold(&path::normal(key), &mut []).into_owned();
            let denied = self.denied.get_or_insert_default();
            denied.entry(&loosen(&route.path), fold).push(place);
        }
        group.denials.push(index);
    }

    /// Call it after the last `add`.
    pub fn compile(&mut self, rules: &[Rule]) {
        self.paths.compile(false);
        self.denied.iter_mut().for_each(|it| it.compile(true));
        self.groups.iter_mut().for_each(|it| it.compile(rules));
    }

    pub fn find(&self, rules: &[Rule], incoming: &Incoming) -> Option<usize> {
        let path = match self.paths.reads_path() {
            true => path::normal(incoming.path),
            false => "".into(),
        };
        let holds = |route: usize| rules[route].conditions.hold(incoming);
        (self.paths).find_map(&path, |&place| self.groups[place?].first(incoming, holds))
    }

    /// A denial that takes the request as some server reads it. `taker` would take it otherwise.
    pub fn denial(
        &self,
        rules: &[Rule],
        incoming: &Incoming,
        taker: Option<&Rule>,
    ) -> Option<usize> {
        self.denied.as_ref()?;
        if !self.paths.reads_path() || readings::is_plain(incoming.path) {
            let path = if self.paths.reads_path() {
                incoming.path
            } else {
                ""
            };
            return self.denial_of(path, rules, incoming);
        }
        let raw = incoming.path.as_bytes();
        let all = match taker.and_then(|rule| rule.prefix_change.as_ref()) {
            Some((old, new)) => readings_behind(raw, old, new),
            None => readings::all(raw),
        };
        match all {
            Some(all) => {
                (all.iter()).find_map(|it| self.denial_of(&path::respell(it), rules, incoming))
            }
            None => (self.groups.iter()).find_map(|group| denial_in(group, rules, incoming)),
        }
    }

    /// A denial matches one reading loosely. A route that outranks it must match exactly.
    fn denial_of(&self, reading: &str, rules: &[Rule], incoming: &Incoming) -> Option<usize> {
        let denied = self.denied.as_ref()?;
        let admitted = LazyCell::new(|| {
            self.paths.find_map(reading, |&place| {
                let group = &self.groups[place?];
                exception_in(group, rules, incoming).map(|_| group.rank)
            })
        });
        let deny = |places: &Vec<usize>| {
            (places.iter().map(|&place| &self.groups[place])).find_map(|group| {
                denial_in(group, rules, incoming).filter(|_| *admitted <= Some(group.rank))
            })
        };
        let mut buffer = [0; 256];
        let folded = readings::fold(reading, &mut buffer);
        // An expression may ask for the very escapes or slashes that folding removes.
        let unfolded = || (folded != reading).then(|| denied.find_map(reading, deny))?;
        denied.find_map(&folded, deny).or_else(unfolded)
    }
}

fn denial_in(group: &Group, rules: &[Rule], incoming: &Incoming) -> Option<usize> {
    let mut denials = group.denials.iter().copied();
    let denial = denials.find(|&route| rules[route].conditions.may_hold(incoming))?;
    (exception_in(group, rules, incoming).is_none_or(|route| route > denial)).then_some(denial)
}

/// The first route that is no denial and takes the request beyond doubt.
fn exception_in(group: &Group, rules: &[Rule], incoming: &Incoming) -> Option<usize> {
    group.first(incoming, |route| {
        !rules[route].is_denial && rules[route].conditions.must_hold(incoming)
    })
}

/// The readings of a path, and those of what the server gets for it, with `old` back in the place
/// of `new`: with `/a` stripped, `/a/..%2fb` reaches what `/a/b` does.
fn readings_behind(raw: &[u8], old: &str, new: &str) -> Option<Vec<Vec<u8>>> {
    let mut all = readings::all(raw)?;
    let sent = path::replace_prefix(raw, old, new);
    let [old, new] = [old, new].map(|prefix| prefix.trim_end_matches('/').as_bytes());
    for reading in readings::all(&sent)? {
        if let Some((start, rest @ [b'/', ..])) = reading.split_at_checked(new.len())
            && start.eq_ignore_ascii_case(new)
        {
            all.push([old, rest].concat());
        }
    }
    Some(all)
}

/// Makes an expression ignore letter case, and the final slash of a folder that it names.
fn loosen(path: &PathMatch) -> PathMatch {
    let PathMatch::Regex(Pattern(regex)) = path else {
        return path.clone();
    };
    let text = regex.as_str();
    let folder = ["/", "/$", "/.*", "/.*$"]
        .iter()
        .find_map(|end| text.strip_suffix(end));
    let folder = folder.filter(|it| {
        it.ends_with(|c: char| c.is_alphanumeric() || c == ')')
            && !it.contains(['*', '+', '[', '{'])
    });
    let text = folder.map_or_else(|| text.into(), |folder| format!("{text}|{folder}$"));
    // Ignoring case makes a program larger than the one that was checked against the usual limit.
    let built = (RegexBuilder::new(&text)
        .case_insensitive(true)
        .size_limit(64 << 20))
    .build();
    PathMatch::Regex(Pattern(built.unwrap_or_else(|_| regex.clone())))
}
