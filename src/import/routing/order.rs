//! Finds a short list of patterns in which the first that matches gives each cell its result.

use super::{
    cells::Cell,
    intersect::intersect,
    test::{Kind, Pattern, Subject},
};
use crate::import::budget::Budget;

pub const NEEDS_PREFIX: &str =
    "a path is rewritten under conditions that no `path` key can express";

pub struct Choice {
    pub pattern: Pattern,
    pub result: usize,
    /// Every cell that the pattern matches, also those that an earlier choice takes.
    pub cells: Vec<usize>,
    /// It has to be a `path` key, which every regular expression outranks.
    pub is_pinned: bool,
}

pub struct Problem<'a> {
    pub subject: &'a Subject,
    pub patterns: &'a [&'a Pattern],
    pub cells: &'a [Cell],
    /// For each cell. Equal numbers are equal results.
    pub results: &'a [usize],
    /// For each result, the prefixes that it rewrites. Its route's `path` must lie under them.
    pub rewrites: &'a [Vec<String>],
}

struct Search<'a> {
    problem: &'a Problem<'a>,
    /// The cells of each pattern.
    covers: Vec<Vec<usize>>,
    is_open: Vec<bool>,
    is_pinned: Vec<bool>,
    choices: Vec<Choice>,
}

/// The list, and the result when nothing in it matches, if that can happen.
pub fn order(problem: &Problem, budget: &Budget) -> Result<(Vec<Choice>, Option<usize>), String> {
    let mut search = Search {
        problem,
        covers: vec![Vec::new(); problem.patterns.len()],
        is_open: vec![true; problem.cells.len()],
        is_pinned: vec![false; problem.cells.len()],
        choices: Vec::new(),
    };
    for (at, cell) in problem.cells.iter().enumerate() {
        cell.iter()
            .for_each(|&pattern| search.covers[pattern].push(at));
    }
    let size = problem.cells.iter().map(|cell| cell.len() + 1).sum();
    loop {
        budget.spend(size)?;
        let open = search.open(0..problem.cells.len());
        let open = Vec::from_iter(open.map(|cell| problem.results[cell]));
        // The cell that matches least, unless it needs a `path` key.
        let fallback = open
            .iter()
            .copied()
            .find(|&result| problem.rewrites[result].is_empty());
        if open.iter().all(|&result| Some(result) == fallback) {
            return Ok((search.choices, fallback));
        }
        if !search.take_patterns(fallback) && !search.take_exception(fallback) {
            search.take_intersection(fallback, budget)?;
        }
    }
}

/// The prefix, if the pattern can be a `path` key.
pub fn path_key(pattern: &Pattern) -> Option<&str> {
    match pattern.literal()? {
        (Kind::Prefix, text) if text.ends_with('/') => Some(text),
        (Kind::Segments, text) if !text.ends_with('/') => Some(text),
        _ => None,
    }
    .filter(|text| is_plain_path(text))
}

/// Whether `validate` takes it for a path, and not for a wildcard or an expression.
pub fn is_plain_path(text: &str) -> bool {
    text.starts_with('/')
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "/-._~@,=".contains(c))
}

impl Search<'_> {
    fn open(&self, cells: impl IntoIterator<Item = usize>) -> impl Iterator<Item = usize> {
        cells.into_iter().filter(|&cell| self.is_open[cell])
    }

    /// The one result of the open cells among these, and whether choosing it now would be pinned.
    fn result(&self, cells: &[usize], key: Option<&str>) -> Option<(usize, bool)> {
        let mut results = self
            .open(cells.iter().copied())
            .map(|cell| self.problem.results[cell]);
        let result = results.next()?;
        let rewrites = &self.problem.rewrites[result];
        let is_pinned = !rewrites.is_empty() || cells.iter().any(|&cell| self.is_pinned[cell]);
        let is_under = |key: &str, prefix: &str| {
            (key.strip_prefix(prefix)).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let fits = !is_pinned
            || key.is_some_and(|key| rewrites.iter().all(|prefix| is_under(key, prefix)));
        (fits && results.all(|other| other == result)).then_some((result, is_pinned))
    }

    fn choose(&mut self, pattern: Pattern, cells: Vec<usize>, (result, is_pinned): (usize, bool)) {
        for &cell in &cells {
            self.is_pinned[cell] |= is_pinned && self.is_open[cell];
            self.is_open[cell] = false;
        }
        self.choices.push(Choice {
            pattern,
            result,
            cells,
            is_pinned,
        });
    }

    fn of_pattern(&self, at: usize) -> Option<(usize, bool)> {
        self.result(&self.covers[at], path_key(self.problem.patterns[at]))
    }

    fn choose_pattern(&mut self, at: usize, found: (usize, bool)) {
        self.choose(
            self.problem.patterns[at].clone(),
            self.covers[at].clone(),
            found,
        );
    }

    /// Takes each pattern that has one result. A pinned one hinders others, so it comes last, and
    /// the widest of them first.
    fn take_patterns(&mut self, fallback: Option<usize>) -> bool {
        let (count, mut pinned) = (self.choices.len(), Vec::new());
        for at in 0..self.covers.len() {
            match self
                .of_pattern(at)
                .filter(|(result, _)| Some(*result) != fallback)
            {
                Some(found @ (_, false)) => self.choose_pattern(at, found),
                Some(found) => pinned.push((at, found)),
                None => {}
            }
        }
        let widest = pinned
            .into_iter()
            .rev()
            .max_by_key(|(at, _)| self.covers[*at].len());
        if let Some((at, found)) = widest.filter(|_| self.choices.len() == count) {
            self.choose_pattern(at, found);
        }
        self.choices.len() > count
    }

    /// Takes a pattern that has the fallback's result, and is an exception to another pattern.
    fn take_exception(&mut self, fallback: Option<usize>) -> bool {
        let is_needed = Vec::from_iter(self.covers.iter().map(|cells| {
            self.open(cells.iter().copied())
                .any(|cell| Some(self.problem.results[cell]) != fallback)
        }));
        let helps = |at: &usize| {
            let mut cells = self.open(self.covers[*at].iter().copied());
            cells.any(|cell| {
                self.problem.cells[cell]
                    .iter()
                    .any(|&other| is_needed[other])
            })
        };
        let found = (0..self.covers.len())
            .filter(helps)
            .find_map(|at| Some((at, self.of_pattern(at)?)));
        found
            .map(|(at, found)| self.choose_pattern(at, found))
            .is_some()
    }

    /// The open cell that most patterns match is the only open one that matches them all.
    fn take_intersection(
        &mut self,
        fallback: Option<usize>,
        budget: &Budget,
    ) -> Result<(), String> {
        let Problem { cells, results, .. } = self.problem;
        let matching = |parts: &[usize]| {
            budget.spend(cells.len() * parts.len())?;
            let has_all = |at: &usize| {
                parts
                    .iter()
                    .all(|part| cells[*at].binary_search(part).is_ok())
            };
            Ok::<_, String>(Vec::from_iter((0..cells.len()).filter(has_all)))
        };
        let mut candidates = Vec::from_iter(self.open(0..cells.len()));
        candidates.sort_by_key(|&cell| {
            (
                Some(results[cell]) == fallback,
                usize::MAX - cells[cell].len(),
            )
        });
        let mut failure = NEEDS_PREFIX.to_owned();
        for cell in candidates {
            let mut parts = cells[cell].clone();
            if parts.is_empty() || self.result(&matching(&parts)?, None).is_none() {
                continue;
            }
            for part in cells[cell].iter().rev() {
                let fewer = Vec::from_iter(parts.iter().copied().filter(|other| other != part));
                if !fewer.is_empty() && self.result(&matching(&fewer)?, None).is_some() {
                    parts = fewer;
                }
            }
            let patterns = Vec::from_iter(parts.iter().map(|&part| self.problem.patterns[part]));
            match intersect(self.problem.subject, &patterns, budget) {
                Ok(pattern) => {
                    self.choose(pattern, matching(&parts)?, (results[cell], false));
                    return Ok(());
                }
                Err(why) => failure = why,
            }
        }
        Err(failure)
    }
}
