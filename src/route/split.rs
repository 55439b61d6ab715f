//! Divides a route's traffic among pools.

use std::cell::Cell;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::config::Weights;

/// One worker's state for one split. Pools are known by their place in it.
pub struct Splitter(Box<[Part]>);

struct Part {
    /// The hash of the pool's name.
    name: u64,
    weight: u32,
    /// How far it is behind its share.
    credit: Cell<i64>,
}

/// Some of a split's pools, one bit for each.
#[derive(Clone, Copy)]
pub struct Eligible(u64);

impl Splitter {
    pub fn new(weights: &Weights) -> Self {
        let part = |(name, weight): &(String, u32)| Part {
            name: xxh3_64(name.as_bytes()),
            weight: *weight,
            credit: Cell::new(0),
        };
        Self(weights.0.iter().map(part).collect())
    }

    /// The fittest of the pools that have a weight.
    pub fn eligible<F: Ord>(&self, fitness: impl Fn(usize) -> F) -> Eligible {
        let (mut best, mut bits) = (None, 0);
        for (place, _) in self.parts(Eligible(u64::MAX)).filter(|it| it.1.weight > 0) {
            let found = Some(fitness(place));
            if found > best {
                (best, bits) = (found, 1 << place);
            } else if found == best {
                bits |= 1 << place;
            }
        }
        Eligible(bits)
    }

    /// The part of the traffic that a pool gets, from 0 to 1.
    pub fn share(&self, place: usize, among: Eligible) -> f64 {
        let own = self.parts(among).find(|part| part.0 == place);
        own.map_or(0.0, |(_, part)| {
            f64::from(part.weight) / self.total(among) as f64
        })
    }

    /// Weighted rendezvous hashing: a pool's score depends on the key and that pool alone, so a
    /// change of its weight moves keys only to or from it. Releases must agree on the scores.
    pub fn by_key(&self, key: u64, among: Eligible) -> usize {
        let score = |part: &Part| {
            let hash = xxh3_64_with_seed(&key.to_le_bytes(), part.name);
            let uniform = ((hash >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
            -uniform.ln() / f64::from(part.weight)
        };
        let scores = self.parts(among).map(|(place, part)| (place, score(part)));
        (scores.min_by(|a, b| a.1.total_cmp(&b.1))).map_or(0, |(place, _)| place)
    }

    /// Smooth weighted round robin, which gives exact shares.
    pub fn in_turn(&self, among: Eligible) -> usize {
        for (_, part) in self.parts(among) {
            part.credit.update(|credit| credit + i64::from(part.weight));
        }
        let next = self.parts(among).max_by_key(|(_, part)| part.credit.get());
        next.map_or(0, |(place, part)| {
            part.credit.update(|credit| credit - self.total(among));
            place
        })
    }

    /// The heaviest of the pools that `test` accepts.
    pub fn heaviest(&self, among: Eligible, test: impl Fn(usize) -> bool) -> Option<usize> {
        let accepted = self.parts(among).filter(|&(place, _)| test(place));
        Some(accepted.max_by_key(|(_, part)| part.weight)?.0)
    }

    fn total(&self, among: Eligible) -> i64 {
        self.parts(among).map(|it| i64::from(it.1.weight)).sum()
    }

    fn parts(&self, among: Eligible) -> impl Iterator<Item = (usize, &Part)> {
        (self.0.iter().enumerate()).filter(move |(place, _)| among.0 >> place & 1 == 1)
    }
}
