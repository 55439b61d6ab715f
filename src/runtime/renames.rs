//! Tells a renamed pool from one that was removed and another that was added.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap, HashSet},
    net::IpAddr,
};

use super::{listing::specs, roster::Roster};
use crate::{
    config::{Action, Config},
    discovery::Discovery,
    pool,
};

/// The former names of pools, by their new ones.
pub type Renames = BTreeMap<String, String>;

/// A pool that the new file does not have.
pub struct Former<'a> {
    pub name: &'a str,
    pub list_key: Option<u64>,
    pub addresses: HashSet<(IpAddr, Option<u16>)>,
}

/// Pairs former pools with the `added` ones that list the same servers, or at least half of whose
/// addresses they had. `before` is the former file; an upgrade does not hand that over.
pub fn find(
    former: &[Former],
    added: &[&str],
    before: Option<&Config>,
    config: &Config,
    dns: &Discovery,
) -> Renames {
    let mut renames = Renames::new();
    if former.is_empty() {
        return renames;
    }
    let (old_uses, new_uses) = (
        before.map(first_uses).unwrap_or_default(),
        first_uses(config),
    );
    let mut pairs = Vec::new();
    for &name in added {
        let new = &config.pools[name];
        let list_key = pool::list_key(new);
        let mut specs = specs(name, new, &Roster::default(), dns);
        specs.retain(|spec| !spec.absent);
        for it in former {
            let old = before.and_then(|before| before.pools.get(it.name));
            let had = specs
                .iter()
                .filter(|spec| it.addresses.contains(&(spec.ip, spec.port)));
            let had = had.count();
            let same_list = it.list_key == Some(list_key);
            let similar = same_list || (had > 0 && had * 2 >= specs.len());
            if similar && old.is_none_or(|old| pool::same_effective_check(old, new)) {
                let same_use = old_uses
                    .get(it.name)
                    .is_some_and(|at| new_uses.get(name) == Some(at));
                pairs.push((
                    Reverse((same_use, old == Some(new), same_list, had)),
                    name,
                    it.name,
                ));
            }
        }
    }
    pairs.sort_unstable();
    let mut taken = HashSet::new();
    for (_, new, old) in pairs {
        if !renames.contains_key(new) && taken.insert(old) {
            renames.insert(new.into(), old.into());
        }
    }
    renames
}

/// For each pool, the first listener that sends to it, and by which route.
fn first_uses(config: &Config) -> HashMap<&str, (&str, Option<usize>)> {
    let mut uses = HashMap::new();
    for (name, listener) in &config.listeners {
        if let Some(pool) = &listener.pool {
            uses.entry(pool.as_str()).or_insert((name.as_str(), None));
        }
        for (index, route) in listener.routes.iter().enumerate() {
            if let Action::Pool(pool) = &route.action {
                uses.entry(pool.as_str())
                    .or_insert((name.as_str(), Some(index)));
            }
        }
    }
    uses
}
