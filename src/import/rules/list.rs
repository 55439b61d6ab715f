//! Runs through one list of rules, such as a section's `http-request` lines.

use super::{acl::split_condition, limits::Tracker, scope::Scope};
use crate::import::{
    report::Level,
    syntax::{Entry, Line},
};

/// Actions that only feed the log, tune the connection or serve HAProxy's own pages.
const HARMLESS: [&str; 13] = [
    "capture",
    "set-log-level",
    "set-nice",
    "set-tos",
    "set-mark",
    "set-priority-class",
    "set-priority-offset",
    "wait-for-body",
    "wait-for-handshake",
    "disable-l7-retry",
    "strict-mode",
    "unset-var",
    "do-log",
];
/// Actions that are known not to refuse anyone. Any other that is not translated might.
const NEVER_REFUSE: [&str; 8] = [
    "set-",
    "add-",
    "replace-",
    "normalize-uri",
    "do-resolve",
    "early-hint",
    "sc-",
    "del-",
];

pub type Outcome = Result<(), (Level, String)>;

pub fn changed(why: impl Into<String>) -> (Level, String) {
    (Level::Changed, why.into())
}

pub fn restriction(why: impl Into<String>) -> (Level, String) {
    (Level::Restriction, why.into())
}

pub fn unknown(words: &[&str]) -> (Level, String) {
    let action = words.first().copied().unwrap_or_default();
    let why = format!("evenkeel has no action like `{action}`");
    match NEVER_REFUSE.iter().any(|start| action.starts_with(start)) && action != "set-src" {
        true => changed(why),
        false => restriction(why),
    }
}

impl<'a> Scope<'a, '_> {
    /// Runs one list of rules. An `allow` or `accept` ends only that list.
    pub fn each(
        &mut self,
        keywords: &[&str],
        rule: fn(&mut Self, &'a Line<'a>, &'a [&'a str], &[&str]) -> Outcome,
    ) {
        let (reach, mut rules) = (self.reach.clone(), self.rules(keywords));
        while rules
            .pop_if(|last| matches!(last.first(), "allow" | "accept"))
            .is_some()
        {}
        for entry in rules {
            let (words, condition) = split_condition(entry.args);
            let outcome = match words
                .first()
                .map(|action| action.split('(').next().unwrap_or(action))
            {
                Some(action) if HARMLESS.contains(&action) => continue,
                Some("set-var" | "set-var-fmt") => {
                    self.remember(entry, condition.is_empty());
                    continue;
                }
                Some("allow" | "accept") => self
                    .when(entry.line, condition)
                    .map(|when| self.reach = self.reach.and(!when))
                    .map_err(changed),
                _ => match Tracker::parse(words, self.section) {
                    Some(tracker) => {
                        // If this fails, so does any rule that needs the counter.
                        let tracked = self.when(entry.line, condition);
                        self.trackers.extend(tracked.map(|when| (tracker, when)));
                        continue;
                    }
                    None => rule(self, entry.line, words, condition),
                },
            };
            if let Err((level, why)) = outcome {
                entry.line.report(level, why);
            }
            entry.handled();
        }
        self.reach = reach;
    }

    /// A variable stands for its sample if it is set once, and always.
    fn remember(&mut self, entry: Entry<'a>, is_always: bool) {
        let name = entry.first().split(['(', ')']).nth(1).unwrap_or_default();
        let is_plain = is_always && self.reach.is(true) && entry.first().starts_with("set-var(");
        let sample = entry
            .args
            .get(1)
            .filter(|_| is_plain && !self.acls.variables.contains_key(name));
        self.acls
            .variables
            .insert(name, (sample.unwrap_or(&"var"), self.program.changes.len()));
    }
}
