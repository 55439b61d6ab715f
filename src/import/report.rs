//! What was not translated, or not exactly.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
};

use crate::config::hide_query_secrets;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// Traffic that was refused might pass, so the listener is commented out.
    Restriction,
    /// Traffic is not routed or admitted as before.
    Changed,
    /// It is, but something else differs.
    Note,
    NoEffect,
}

/// Lines with the same level and reason.
struct Group {
    /// The first of them, as it can be shown.
    text: String,
    lines: BTreeSet<usize>,
}

#[derive(Default)]
pub struct Report {
    groups: RefCell<BTreeMap<(Level, String), Group>>,
    restrictions: Cell<usize>,
}

impl Report {
    /// Line 0 is the file as a whole. For `NoEffect`, `why` is the keyword.
    pub fn add(&self, level: Level, line: usize, words: &[impl AsRef<str>], why: &str) {
        let mut groups = self.groups.borrow_mut();
        let group = groups.entry((level, printable(why, 400))).or_insert(Group {
            text: String::new(),
            lines: BTreeSet::new(),
        });
        if group.lines.first().is_none_or(|&first| line < first) {
            group.text = without_secrets(words);
        }
        group.lines.insert(line);
        if level == Level::Restriction {
            self.restrictions.set(self.restrictions.get() + 1);
        }
    }

    /// Grows with each restriction, also one that another listener has met already.
    pub fn restrictions(&self) -> usize {
        self.restrictions.get()
    }

    pub fn is_faithful(&self) -> bool {
        self.groups
            .borrow()
            .keys()
            .all(|(level, _)| *level > Level::Changed)
    }

    /// One line each, the gravest first.
    pub fn messages(&self) -> Vec<String> {
        let groups = self.groups.borrow();
        let mut groups = Vec::from_iter(groups.iter());
        groups.sort_by_key(|((level, _), group)| (*level, group.lines.first()));
        let (mut messages, mut keywords) = (Vec::new(), Vec::new());
        for ((level, why), Group { text, lines }) in groups {
            let numbers = Vec::from_iter(lines.iter().map(usize::to_string)).join(", ");
            let place = match (lines.len(), lines.first()) {
                (_, Some(0)) => String::new(),
                (1, _) => format!("line {numbers}: `{text}`: "),
                _ => format!("lines {numbers}: `{text}`: "),
            };
            match level {
                Level::Restriction => messages.push(format!(
                    "error: {place}{why}; the listener is commented out"
                )),
                Level::Changed => messages.push(format!("error: {place}{why}")),
                Level::Note => messages.push(format!("note: {place}{why}")),
                Level::NoEffect => keywords.push(format!("{why} ({numbers})")),
            }
        }
        if !keywords.is_empty() {
            messages.push(format!(
                "note: lines left out, with no effect on routing: {}",
                keywords.join(", ")
            ));
        }
        messages
    }
}

/// The line up to the first word that may introduce a secret.
fn without_secrets(words: &[impl AsRef<str>]) -> String {
    const HINTS: [&str; 11] = [
        "auth",
        "bearer",
        "basic",
        "cook",
        "credential",
        "key",
        "pass",
        "secret",
        "send",
        "setenv",
        "token",
    ];
    let mut shown = Vec::new();
    for (index, word) in words.iter().map(AsRef::as_ref).enumerate() {
        let lower = word.to_ascii_lowercase();
        let hint = HINTS
            .iter()
            .filter_map(|hint| Some(lower.find(hint)? + hint.len()))
            .min();
        let Some(end) = hint.or(word
            .contains('@')
            .then_some(0)
            .filter(|_| word.contains("://")))
        else {
            shown.push(word);
            continue;
        };
        let is_name = |c: char| c.is_ascii_alphabetic() || "-_".contains(c);
        let rest = word[end..].trim_start_matches(is_name);
        shown.push(&word[..word.len() - rest.len()]);
        if !rest.is_empty() || index + 1 < words.len() {
            shown.push("...");
        }
        break;
    }
    printable(&hide_query_secrets(&shown.join(" ")), 100)
}

/// One short line that is safe on a terminal and in a comment.
fn printable(text: &str, limit: usize) -> String {
    let mut safe = String::new();
    for c in text.chars().take(limit) {
        match c {
            '\u{e000}' => safe.push_str("${"),
            '\u{e001}' => safe.push('}'),
            ' '..='~' => safe.push(c),
            _ if c.is_alphanumeric() => safe.push(c),
            _ => safe.extend(c.escape_default()),
        }
    }
    if text.chars().nth(limit).is_some() {
        safe.push_str("...");
    }
    safe
}
