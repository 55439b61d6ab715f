//! The content of a table, and the `nft` script that turns one content into another.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::slots::Target;

/// A name stands for one declaration: where that differs, so does the name.
#[derive(Default)]
pub struct Ruleset {
    pub counters: BTreeSet<String>,
    /// Conntrack timeout policies.
    pub timeouts: BTreeMap<String, String>,
    /// Sets of servers.
    pub sets: BTreeMap<String, Collection<BTreeSet<Target>>>,
    /// The sets that have a counter for each server.
    counted: BTreeSet<String>,
    /// From a slot's number to its server.
    pub maps: BTreeMap<String, Collection<Vec<Option<Target>>>>,
    pub chains: BTreeMap<String, Chain>,
}

/// Never empty.
pub struct Collection<T> {
    pub declaration: String,
    pub content: T,
}

#[derive(Default, PartialEq)]
pub struct Chain {
    pub hook: Option<&'static str>,
    pub rules: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Count {
    pub packets: u64,
    pub bytes: u64,
}

/// By a counter's name, or by a set's name and its member.
pub type Counts = HashMap<(String, Option<Target>), Count>;

/// Enough to notice that someone has emptied a part of the table.
pub struct Outline {
    pub rules: usize,
    /// Sets and maps.
    pub collections: Vec<String>,
}

pub fn table_name(instance: &str) -> String {
    format!("evenkeel_{instance}")
}

/// Removes the table, whether it exists or not.
pub fn removal(table: &str) -> String {
    format!("add table inet {table}\ndelete table inet {table}\n")
}

impl Ruleset {
    pub fn outline(&self) -> Outline {
        Outline {
            rules: self.chains.values().map(|chain| chain.rules.len()).sum(),
            collections: self.sets.keys().chain(self.maps.keys()).cloned().collect(),
        }
    }

    pub fn counted_sets(&self) -> Vec<String> {
        self.counted.iter().cloned().collect()
    }

    /// Adds to a set whose members have the type of `key`. False if there is nothing to add.
    pub fn fill_set(
        &mut self,
        name: &str,
        key: &str,
        counted: bool,
        members: impl IntoIterator<Item = Target>,
    ) -> bool {
        let mut members = members.into_iter().peekable();
        if members.peek().is_none() {
            return false;
        }
        let counter = if counted { " counter;" } else { "" };
        let set = self.sets.entry(name.into()).or_insert_with(|| Collection {
            declaration: format!("typeof {key};{counter}"),
            content: BTreeSet::new(),
        });
        set.content.extend(members);
        self.counted.extend(counted.then(|| name.into()));
        true
    }

    pub fn has_counter(&self, name: &str, member: Option<Target>) -> bool {
        match member {
            Some(member) => (self.sets.get(name)).is_some_and(|set| set.content.contains(&member)),
            None => self.counters.contains(name),
        }
    }

    /// Replaces whatever the table holds. Counters start from `counts`.
    pub fn replacement(&self, table: &str, counts: &Counts) -> String {
        let content = self.change_from(&Self::default(), table, counts);
        format!("{}add table inet {table}\n{content}", removal(table))
    }

    /// Touches only what differs from `old`, so counters and rotations elsewhere go on.
    pub fn change_from(&self, old: &Self, table: &str, counts: &Counts) -> String {
        let mut script = Script {
            table,
            text: String::new(),
        };
        let count = |name: &String, member| {
            let count = counts.get(&(name.clone(), member))?;
            Some(format!("packets {} bytes {}", count.packets, count.bytes))
        };

        for (name, chain) in &old.chains {
            if self.chains.get(name) != Some(chain) {
                script.line("flush chain", name, "");
            }
        }
        for name in self.counters.difference(&old.counters) {
            script.block("add counter", name, count(name, None));
        }
        for (name, policy) in missing(&self.timeouts, &old.timeouts) {
            script.block("add ct timeout", name, [policy]);
        }
        for (name, set) in missing(&self.sets, &old.sets) {
            script.block("add set", name, [&set.declaration]);
        }
        for (name, map) in missing(&self.maps, &old.maps) {
            script.block("add map", name, [&map.declaration]);
        }
        let nobody = BTreeSet::new();
        for (name, set) in &self.sets {
            let before = old.sets.get(name).map_or(&nobody, |set| &set.content);
            script.block("delete element", name, before.difference(&set.content));
            let member = |&target: &Target| match count(name, Some(target)) {
                Some(count) => format!("{target} counter {count}"),
                None => target.to_string(),
            };
            let added = set.content.difference(before).map(member);
            script.block("add element", name, added);
        }
        for (name, map) in &self.maps {
            let before = old.maps.get(name).map_or(&[][..], |map| &map.content);
            script.slots(name, before, &map.content);
        }
        for (name, chain) in missing(&self.chains, &old.chains) {
            let hook = chain.hook.map(|hook| format!("{{ {hook}; }}"));
            script.line("add chain", name, &hook.unwrap_or_default());
        }
        for (name, chain) in &self.chains {
            if old.chains.get(name) != Some(chain) {
                for rule in &chain.rules {
                    script.line("add rule", name, rule);
                }
            }
        }

        missing(&old.chains, &self.chains).for_each(|(n, _)| script.line("delete chain", n, ""));
        missing(&old.maps, &self.maps).for_each(|(n, _)| script.line("delete map", n, ""));
        missing(&old.sets, &self.sets).for_each(|(n, _)| script.line("delete set", n, ""));
        for (name, _) in missing(&old.timeouts, &self.timeouts) {
            script.line("delete ct timeout", name, "");
        }
        for name in old.counters.difference(&self.counters) {
            script.line("delete counter", name, "");
        }
        script.text
    }
}

/// The entries of `these` that `those` lacks.
fn missing<'a, T>(
    these: &'a BTreeMap<String, T>,
    those: &'a BTreeMap<String, T>,
) -> impl Iterator<Item = (&'a String, &'a T)> {
    these.iter().filter(|(name, _)| !those.contains_key(*name))
}

struct Script<'a> {
    table: &'a str,
    text: String,
}

impl Script<'_> {
    fn line(&mut self, command: &str, name: &str, rest: &str) {
        self.text += format!("{command} inet {} {name} {rest}", self.table).trim_end();
        self.text.push('\n');
    }

    /// A command with a list in braces. One on elements is left out if there are none.
    fn block(&mut self, command: &str, name: &str, items: impl IntoIterator<Item: ToString>) {
        let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
        if !items.is_empty() {
            self.line(command, name, &format!("{{ {} }}", items.join(", ")));
        } else if !command.ends_with("element") {
            self.line(command, name, "");
        }
    }

    fn slots(&mut self, name: &str, mut old: &[Option<Target>], new: &[Option<Target>]) {
        let at = |slots: &[Option<Target>], slot: usize| slots.get(slot).copied().flatten();
        let stale = (0..old.len()).filter(|&i| old[i].is_some() && old[i] != at(new, i));
        let stale: Vec<_> = stale.collect();
        if stale.len() > old.len() / 2 {
            self.line("flush map", name, "");
            old = &[];
        } else {
            self.block("delete element", name, stale);
        }
        let fresh = (0..new.len()).filter(|&slot| new[slot] != at(old, slot));
        let fresh = fresh.filter_map(|slot| Some(format!("{slot} : {}", new[slot]?)));
        self.block("add element", name, fresh);
    }
}
