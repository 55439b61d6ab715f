//! Matches the denials of one host against every reading of a request.

use std::{
    cell::{LazyCell, RefCell},
    collections::HashMap,
};

use regex::RegexBuilder;

use super::{
    group::{Group, Rule},
    incoming::Incoming,
    index::Paths,
    path, readings,
};
use crate::config::{PathMatch, Pattern};

/// The places of the groups that have a denial, by folded path.
#[derive(Default)]
pub struct Denials(Paths<Vec<usize>>);

impl Denials {
    pub fn add(&mut self, path: &PathMatch, place: usize) {
        let fold = |key: &str| readings::fold(&path::normal(key), &mut []).into_owned();
        self.0.entry(&loosen(path), fold).push(place);
    }

    pub fn compile(&mut self) {
        self.0.compile(true);
    }

    /// `paths` has the places of all the host's `groups`. `taker` takes the request if no denial does.
    pub fn find(
        &self,
        groups: &[Group],
        paths: &Paths<Option<usize>>,
        rules: &[Rule],
        incoming: &Incoming,
        taker: Option<&Rule>,
    ) -> Option<usize> {
        let mut judge = Judge {
            groups,
            rules,
            incoming,
            known: None,
        };
        if !paths.reads_path() {
            return self.of_reading("", paths, &judge);
        }
        if readings::is_plain(incoming.path) {
            return self.of_reading(incoming.path, paths, &judge);
        }
        let Some(all) = readings_through(incoming.path.as_bytes(), taker) else {
            return (0..groups.len()).find_map(|place| judge.denial(place));
        };
        judge.known = Some(RefCell::default());
        (all.iter()).find_map(|reading| self.of_reading(&path::respell(reading), paths, &judge))
    }

    /// A denial matches one reading loosely. A route that outranks it must match exactly.
    fn of_reading(
        &self,
        reading: &str,
        paths: &Paths<Option<usize>>,
        judge: &Judge,
    ) -> Option<usize> {
        let rank = |place: usize| judge.groups[place].rank;
        let admitted = LazyCell::new(|| {
            paths.find_map(reading, |&place| {
                judge.exception(place?).and(place.map(rank))
            })
        });
        let deny = |places: &Vec<usize>| {
            (places.iter()).find_map(|&place| {
                judge
                    .denial(place)
                    .filter(|_| *admitted <= Some(rank(place)))
            })
        };
        let mut buffer = [0; 256];
        let folded = readings::fold(reading, &mut buffer);
        // An expression may ask for the very escapes or slashes that folding removes.
        let unfolded = || (folded != reading).then(|| self.0.find_map(reading, deny))?;
        self.0.find_map(&folded, deny).or_else(unfolded)
    }
}

/// Applies the conditions of groups to one request.
struct Judge<'a> {
    groups: &'a [Group],
    rules: &'a [Rule],
    incoming: &'a Incoming<'a>,
    /// Without this, a client could have its long query searched anew for each reading of its path.
    known: Option<RefCell<HashMap<Question, Option<usize>>>>,
}

/// About the group at this place.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Question {
    Denial(usize),
    Exception(usize),
}

impl Judge<'_> {
    /// The first denial that may hold, unless an exception stands above it.
    fn denial(&self, place: usize) -> Option<usize> {
        let denial = self.once(Question::Denial(place), || {
            let mut denials = self.groups[place].denials.iter().copied();
            denials.find(|&route| self.rules[route].conditions.may_hold(self.incoming))
        })?;
        (self.exception(place).is_none_or(|route| route > denial)).then_some(denial)
    }

    /// The first route that is no denial and takes the request beyond doubt.
    fn exception(&self, place: usize) -> Option<usize> {
        self.once(Question::Exception(place), || {
            self.groups[place].first(self.incoming, |route| {
                let rule = &self.rules[route];
                !rule.is_denial && rule.conditions.must_hold(self.incoming)
            })
        })
    }

    fn once(&self, question: Question, find: impl FnOnce() -> Option<usize>) -> Option<usize> {
        match &self.known {
            Some(known) => *known.borrow_mut().entry(question).or_insert_with(find),
            None => find(),
        }
    }
}

/// The readings of a path, and those of what the server gets for it from `taker`, by the names that
/// clients ask for. `None` if they cannot all be named.
fn readings_through(raw: &[u8], taker: Option<&Rule>) -> Option<Vec<Vec<u8>>> {
    let mut all = readings::all(raw)?;
    let Some(taker) = taker.filter(|rule| rule.serves_renamed) else {
        return Some(all);
    };
    // `..` can lead to any of the server's paths, and denials know those by other names.
    let climbs = |path: &Vec<u8>| path.split(|&byte| byte == b'/').any(|it| it == b"..");
    let Some((old, new)) = &taker.prefix_change else {
        return (!all.iter().any(climbs)).then_some(all);
    };
    let sent = readings::all(&path::replace_prefix(raw, old, new))?;
    if sent.iter().any(climbs) {
        return None;
    }
    let [old, new] = [old, new].map(|prefix| prefix.trim_end_matches('/').as_bytes());
    for reading in sent {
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
