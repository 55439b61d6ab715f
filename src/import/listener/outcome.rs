//! All that happens to one request: where it goes, and what is changed on the way.

use std::collections::HashMap;

use regex::Regex;

use crate::import::{
    document::{Table, Value},
    routing::Decision,
    rules::{Action, Edit, Program, Side, Site, Target, is_set_anyway},
};

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Change {
    Header(Side, String, Edit),
    Key(&'static str, Value),
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Outcome {
    pub target: Target,
    /// The prefix, and what replaces it.
    pub rewrite: Option<(String, String)>,
    pub changes: Vec<Change>,
}

pub struct Outcomes<'a> {
    program: &'a Program,
    site: &'a Site,
    pub all: Vec<Outcome>,
    numbers: HashMap<Outcome, usize>,
}

impl<'a> Outcomes<'a> {
    pub fn new(program: &'a Program, site: &'a Site) -> Self {
        Self {
            program,
            site,
            all: Vec::new(),
            numbers: HashMap::new(),
        }
    }

    /// Whether evenkeel does this to every request without being told.
    fn is_needless(&self, change: &Change) -> bool {
        let Change::Header(Side::Request, name, edit) = change else {
            return false;
        };
        match edit {
            // HAProxy removes the client's, and then adds its own.
            Edit::Remove => {
                name.eq_ignore_ascii_case("x-forwarded-for")
                    && self.program.trusted_proxies.is_empty()
            }
            Edit::Set(value) => {
                is_set_anyway(name, value, self.site) && self.program.trusted_proxies.is_empty()
            }
            _ => false,
        }
    }
}

impl Decision for Outcomes<'_> {
    fn outcome(&mut self, steps: &[usize]) -> usize {
        let mut outcome = Outcome {
            target: Target::Close,
            rewrite: None,
            changes: Vec::new(),
        };
        let mut own_headers = Vec::new();
        let (last, first) =
            steps.split_at(steps.partition_point(|&step| step < self.program.last_steps));
        for &step in first.iter().chain(last) {
            match self.program.actions[step].clone() {
                Action::Finish(target) => outcome.target = target,
                Action::Header(side, name, edit) => apply(&mut outcome.changes, side, name, edit),
                Action::OwnResponseHeader(name, value) => {
                    own_headers.push(Change::Header(Side::Response, name, Edit::Set(value)))
                }
                Action::Rewrite { prefix, with } => outcome.rewrite = Some((prefix, with)),
                Action::Key(key, value) => {
                    outcome
                        .changes
                        .retain(|it| !matches!(it, Change::Key(other, _) if *other == key));
                    outcome.changes.push(Change::Key(key, value));
                }
                Action::Nothing => {}
            }
        }
        outcome.changes.retain(|change| !self.is_needless(change));
        if !matches!(outcome.target, Target::Backend(_)) {
            (outcome.rewrite, outcome.changes) = (None, own_headers);
        }
        *self.numbers.entry(outcome.clone()).or_insert_with(|| {
            self.all.push(outcome);
            self.all.len() - 1
        })
    }

    fn rewritten_prefix(&self, outcome: usize) -> Option<String> {
        self.all[outcome]
            .rewrite
            .as_ref()
            .map(|(prefix, _)| prefix.clone())
    }
}

/// Keeps only what is left of each header's edits in the end.
fn apply(changes: &mut Vec<Change>, side: Side, name: String, edit: Edit) {
    let is_same = |change: &Change| {
        let Change::Header(other_side, other, _) = change else {
            return false;
        };
        let (name, other) = (name.to_ascii_lowercase(), other.to_ascii_lowercase());
        *other_side == side
            && name
                .strip_suffix('*')
                .map_or(name == other, |start| other.starts_with(start))
    };
    let earlier = changes.iter().rev().find(|change| is_same(change));
    let edit = match (earlier, edit) {
        (Some(Change::Header(_, _, Edit::Set(Value::Text(old)))), Edit::Add(Value::Text(new)))
            if *old != new && old.len() < 8192 =>
        {
            Edit::Set(format!("{old}, {new}").into())
        }
        // A route replaces before it sets.
        (Some(Change::Header(_, _, Edit::Set(Value::Text(old)))), Edit::Replace(ref table))
            if let (Some(Value::Regex(regex)), Some(Value::Text(with))) =
                (table.get("regex"), table.get("with"))
                && let Ok(regex) = Regex::new(regex)
                && old.len() < 8192 =>
        {
            Edit::Set(regex.replace(old, with).as_ref().into())
        }
        (_, Edit::Add(value)) => Edit::Set(value),
        (_, edit) => edit,
    };
    if !matches!(edit, Edit::Replace(_)) {
        changes.retain(|change| !is_same(change));
    }
    changes.push(Change::Header(side, name, edit));
}

/// Adds `request_headers`, `response_headers` and the other keys.
pub fn write<'a>(keys: &mut Table, changes: impl Iterator<Item = &'a Change> + Clone) {
    for (side, key) in [
        (Side::Request, "request_headers"),
        (Side::Response, "response_headers"),
    ] {
        let (mut set, mut remove, mut replace) = (Table::default(), Vec::new(), Vec::new());
        for change in changes.clone() {
            match change {
                Change::Header(own, name, edit) if *own == side => match edit {
                    Edit::Set(value) | Edit::Add(value) => set.set(name, value.clone()),
                    Edit::Remove => remove.push(&**name),
                    Edit::Replace(table) => replace.push(Table(
                        [Table::of("name", &**name).0, table.0.clone()].concat(),
                    )),
                },
                _ => {}
            }
        }
        let mut edits = Table::default();
        edits.set_unless("set", set, Table::default());
        edits.set_some("remove", (!remove.is_empty()).then(|| Value::list(remove)));
        edits.set_some(
            "replace",
            (!replace.is_empty()).then(|| Value::list(replace)),
        );
        keys.set_unless(key, edits, Table::default());
    }
    for change in changes {
        if let Change::Key(key, value) = change {
            keys.set(key, value.clone());
        }
    }
}
