//! Tables whose look-ups do not slow down as they grow.

use std::{
    collections::HashMap,
    hash::{BuildHasherDefault, Hasher},
};

use regex::{Regex, RegexSet, RegexSetBuilder};

use crate::config::{PathMatch, Pattern};

/// Only the file adds keys, so a client cannot make them collide, and the hash may be a quick one.
pub type Map<K, V> = HashMap<K, V, BuildHasherDefault<KeyHasher>>;

#[derive(Default)]
pub struct KeyHasher(u64);

impl Hasher for KeyHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 ^= xxhash_rust::xxh3::xxh3_64(bytes);
    }

    // A key is one text, so the marks of its length or its end add nothing.
    fn write_u8(&mut self, _: u8) {}

    fn write_usize(&mut self, _: usize) {}

    fn finish(&self) -> u64 {
        self.0
    }
}

/// Values by a start or an end of some text. Only the lengths that keys have are tried, so the
/// cost depends neither on the number of keys nor on how long a client makes the text.
#[derive(Default)]
pub struct Affixes<T> {
    values: Map<String, T>,
    /// Ascending, each once.
    lengths: Vec<usize>,
}

impl<T> Affixes<T> {
    pub fn entry(&mut self, key: &str, new: impl FnOnce() -> T) -> &mut T {
        if let Err(at) = self.lengths.binary_search(&key.len()) {
            self.lengths.insert(at, key.len());
        }
        self.values.entry(key.to_owned()).or_insert_with(new)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.values.values_mut()
    }

    /// The values of the keys, of at most `limit` bytes, that `cut` gives for their lengths.
    pub fn longest_first<'a>(
        &self,
        limit: usize,
        cut: impl Fn(usize) -> Option<&'a str>,
    ) -> impl Iterator<Item = &T> {
        let fitting = &self.lengths[..self.lengths.partition_point(|length| *length <= limit)];
        (fitting.iter().rev()).filter_map(move |length| self.values.get(cut(*length)?))
    }
}

/// Up to this many patterns are quicker tried in turn, which also allocates nothing.
const FEW: usize = 16;
/// Bounds a set's program, and the states that each worker caches for it.
const SET_BYTES: usize = 64 << 20;

/// Values by regular expression, in the order they were added.
#[derive(Default)]
pub struct Patterns<T> {
    values: Vec<(Regex, T)>,
    /// Positions by the pattern's text, until `compile`.
    positions: HashMap<String, usize>,
    set: Option<RegexSet>,
}

impl<T> Patterns<T> {
    pub fn entry(&mut self, Pattern(regex): &Pattern, new: impl FnOnce() -> T) -> &mut T {
        let position = self.positions.entry(regex.as_str().to_owned());
        let at = *position.or_insert_with(|| {
            self.values.push((regex.clone(), new()));
            self.values.len() - 1
        });
        &mut self.values[at].1
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.values.iter_mut().map(|(_, value)| value)
    }

    /// Joins many patterns into one automaton. If that is too large, they are tried in turn.
    /// A pattern's text does not show that it was built to `ignore_case`, as those for hosts are.
    pub fn compile(&mut self, ignore_case: bool) {
        self.positions = HashMap::new();
        if self.values.len() > FEW {
            self.set = RegexSetBuilder::new(self.values.iter().map(|(regex, _)| regex.as_str()))
                .case_insensitive(ignore_case)
                .size_limit(SET_BYTES)
                .dfa_size_limit(SET_BYTES)
                .build()
                .ok();
        }
    }

    /// Offers `take` the value of each pattern that matches, in order.
    pub fn find_map<'a, R>(&'a self, text: &str, take: impl Fn(&'a T) -> Option<R>) -> Option<R> {
        match &self.set {
            Some(set) if !set.is_match(text) => None,
            Some(set) => (set.matches(text).iter()).find_map(|at| take(&self.values[at].1)),
            None => (self.values.iter().filter(|(regex, _)| regex.is_match(text)))
                .find_map(|(_, value)| take(value)),
        }
    }
}

/// Values by a route's path.
#[derive(Default)]
pub struct Paths<T> {
    exact: Map<String, T>,
    patterns: Patterns<T>,
    prefixes: Affixes<T>,
    any: T,
    reads_path: bool,
}

impl<T: Default> Paths<T> {
    /// `spell` puts a literal path in the form that will be looked up.
    pub fn entry(&mut self, path: &PathMatch, spell: impl Fn(&str) -> String) -> &mut T {
        self.reads_path |= *path != PathMatch::Any;
        match path {
            PathMatch::Any => &mut self.any,
            PathMatch::Exact(path) => self.exact.entry(spell(path)).or_default(),
            PathMatch::Prefix(path) => self.prefixes.entry(&spell(path), T::default),
            PathMatch::Regex(pattern) => self.patterns.entry(pattern, T::default),
        }
    }

    pub fn compile(&mut self, ignore_case: bool) {
        self.patterns.compile(ignore_case);
    }

    pub fn reads_path(&self) -> bool {
        self.reads_path
    }

    /// Offers `take` the value of each match, the best first.
    pub fn find_map<R>(&self, path: &str, take: impl Fn(&T) -> Option<R>) -> Option<R> {
        let whole_segments = |length| {
            let (start, rest) = path.split_at_checked(length)?;
            (rest.is_empty() || rest.starts_with('/') || start.ends_with('/')).then_some(start)
        };
        (self.exact.get(path).and_then(&take))
            .or_else(|| self.patterns.find_map(path, &take))
            .or_else(|| (self.prefixes.longest_first(path.len(), whole_segments)).find_map(&take))
            .or_else(|| take(&self.any))
    }
}
