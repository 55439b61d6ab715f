//! Tells a renamed pool from one that was removed and another that was added.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
};

use super::{listing::specs, overrides::ServerOverrides};
use crate::{config::Config, discovery::Discovery, pool};

/// The former names of pools, by their new ones.
pub type Renames = BTreeMap<String, String>;

/// A pool that the new file does not have.
pub struct Former<'a> {
    pub name: &'a str,
    pub list_key: Option<u64>,
    pub uses: BTreeSet<String>,
    pub addresses: HashSet<pool::Location>,
}

/// Pairs former pools with the `added` ones that get only traffic which they got, or list the same
/// servers, or at least half of whose addresses they had.
pub fn find(former: &[Former], added: &[&str], config: &Config, dns: &Discovery) -> Renames {
    let mut renames = Renames::new();
    if former.is_empty() {
        return renames;
    }
    let (uses, mut pairs) = (uses(config), Vec::new());
    for &name in added {
        let new = &config.pools[name];
        let list_key = pool::list_key(new);
        let mut specs = specs(name, new, &ServerOverrides::default(), dns);
        specs.retain(|spec| !spec.absent);
        for it in former {
            let had = specs
                .iter()
                .filter(|spec| it.addresses.contains(&spec.location));
            let had = had.count();
            let same_list = it.list_key == Some(list_key);
            let similar = same_list || (had > 0 && had * 2 >= specs.len());
            let same_use = uses.get(name).is_some_and(|uses| uses.is_subset(&it.uses));
            if similar || same_use {
                pairs.push((Reverse((similar, same_use, same_list, had)), name, it.name));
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

/// For each pool, the listeners and routes that send to it. A route is known by its position and
/// its listener's number of routes, since its position alone moves when another is added.
pub fn uses(config: &Config) -> HashMap<&str, BTreeSet<String>> {
    let mut uses = HashMap::<_, BTreeSet<_>>::new();
    for (name, listener) in &config.listeners {
        if let Some(pool) = &listener.pool {
            uses.entry(pool.as_str()).or_default().insert(name.clone());
        }
        for (index, route) in listener.routes.iter().enumerate() {
            for pool in route.action.pools() {
                let route = format!("{name} route {index} of {}", listener.routes.len());
                uses.entry(pool).or_default().insert(route);
            }
        }
    }
    uses
}
