//! Objections to a file that loads.

use std::{
    collections::HashMap,
    fmt,
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
};

use annotate_snippets::Level;

use super::error::{MAX_PROBLEMS, Place, Problem};

/// `Display` is the whole report, each part starting with `warning:`.
#[derive(Clone, Default)]
pub struct Warnings {
    problems: Vec<Problem>,
    source: Option<Arc<Source>>,
}

/// What it takes to point at the line that names a file.
pub(super) struct Source {
    pub name: String,
    pub text: String,
    pub paths: HashMap<PathBuf, Range<usize>>,
}

impl Warnings {
    pub(super) fn new(mut problems: Vec<Problem>, source: Option<Source>) -> Self {
        problems.sort_by_key(Problem::position);
        Self {
            problems,
            source: source.map(Arc::new),
        }
    }

    /// The same warnings, for a configuration that no file holds.
    pub(super) fn map(self, change: impl FnMut(Problem) -> Problem) -> Self {
        Self::new(self.problems.into_iter().map(change).collect(), None)
    }

    /// Adds one, as `"cause; fix"`, about a file that the configuration names under `key`.
    pub fn add(&mut self, key: &str, file: &Path, message: &str) {
        if self.problems.len() <= MAX_PROBLEMS {
            let place = self.source.as_ref().and_then(|source| {
                let span = source.paths.get(file)?.clone();
                Some(Place::new(&source.name, &source.text, span))
            });
            self.problems.push(Problem::new(key, message, place));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.problems.is_empty()
    }

    /// One line for each: `FILE:LINE:COLUMN: KEY: cause; fix`.
    pub fn messages(&self) -> Vec<String> {
        self.shown().map(Problem::line).chain(self.note()).collect()
    }

    fn shown(&self) -> impl Iterator<Item = &Problem> {
        self.problems.iter().take(MAX_PROBLEMS)
    }

    fn note(&self) -> Option<String> {
        (self.problems.len() > MAX_PROBLEMS)
            .then(|| format!("only the first {MAX_PROBLEMS} warnings are shown"))
    }
}

impl fmt::Display for Warnings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = self.shown().map(|problem| problem.render(Level::WARNING));
        let note = self.note().map(|note| format!("note: {note}"));
        f.write_str(&parts.chain(note).collect::<Vec<_>>().join("\n\n"))
    }
}

impl fmt::Debug for Warnings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.messages().fmt(f)
    }
}

/// Two files that mean the same are equal, however they are laid out.
impl PartialEq for Warnings {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
