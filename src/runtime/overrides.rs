//! The servers that operators have added and removed, laid over the file's.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use crate::config::{Config, Server};

/// Changes kept for one pool.
const MOST: usize = 100_000;

/// By pool and server name. An upgrade hands it over, so later releases must read it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ServerOverrides(BTreeMap<String, BTreeMap<String, Change>>);

#[derive(Clone, Serialize, Deserialize)]
struct Change {
    /// What the file said of that server when the operator overruled it.
    in_file: Option<Listing>,
    /// `None` removes it.
    wanted: Option<Listing>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Listing {
    address: String,
    weight: u32,
    priority: u32,
}

impl From<&Server> for Listing {
    fn from(server: &Server) -> Self {
        Self {
            address: server.address.to_string(),
            weight: server.weight,
            priority: server.priority,
        }
    }
}

impl ServerOverrides {
    /// Adds or replaces a server, or with `None` removes it. False if there is no room.
    pub fn set(
        &mut self,
        pool: &str,
        file: &[Server],
        name: &str,
        wanted: Option<&Server>,
    ) -> bool {
        let changes = self.0.entry(pool.into()).or_default();
        let in_file = file
            .iter()
            .find(|server| server.name == name)
            .map(Listing::from);
        let change = Change {
            in_file,
            wanted: wanted.map(Listing::from),
        };
        let undoes_one = change.in_file == change.wanted && changes.contains_key(name);
        if undoes_one {
            changes.remove(name);
        } else if changes.len() < MOST || changes.contains_key(name) {
            changes.insert(name.into(), change);
        } else {
            return false;
        }
        true
    }

    pub fn rename(&mut self, from: &str, to: &str) {
        if let Some(changes) = self.0.remove(from) {
            self.0.insert(to.into(), changes);
        }
    }

    /// Lets a new file win wherever it has changed what an operator overruled.
    pub fn reconcile(&mut self, config: &Config) {
        self.0.retain(|pool, changes| {
            let Some(pool) = config.pools.get(pool) else {
                return false;
            };
            let file: HashMap<_, _> = pool
                .servers
                .iter()
                .map(|server| (&server.name, server))
                .collect();
            changes.retain(|name, change| {
                let now = file.get(name).map(|&server| Listing::from(server));
                let (Some(before), Some(now)) = (&mut change.in_file, &now) else {
                    return change.in_file == now;
                };
                if let Some(wanted) = &mut change.wanted {
                    if before.weight != now.weight {
                        wanted.weight = now.weight;
                    }
                    if before.priority != now.priority {
                        wanted.priority = now.priority;
                    }
                }
                let same_server = before.address == now.address;
                *before = now.clone();
                same_server
            });
            !changes.is_empty()
        });
    }

    pub fn is_removed(&self, pool: &str, name: &str) -> bool {
        self.0
            .get(pool)
            .and_then(|changes| changes.get(name))
            .is_some_and(|change| change.wanted.is_none())
    }

    /// Calls `visit` for each of a pool's servers: the file's in their order, then the added ones.
    pub fn visit(&self, pool: &str, file: &[Server], mut visit: impl FnMut(&Server)) {
        let Some(changes) = self.0.get(pool) else {
            return file.iter().for_each(visit);
        };
        let changed = |name: &String, change: &Change, drained| {
            let Listing {
                address,
                weight,
                priority,
            } = change.wanted.as_ref()?;
            Some(Server {
                name: name.clone(),
                address: address.parse().ok()?,
                weight: (*weight).min(1000),
                priority: *priority,
                check_port: None,
                drained,
            })
        };
        for server in file {
            match changes.get(&server.name) {
                Some(change) => changed(&server.name, change, server.drained)
                    .iter()
                    .for_each(&mut visit),
                None => visit(server),
            }
        }
        for (name, change) in changes
            .iter()
            .filter(|(_, change)| change.in_file.is_none())
        {
            changed(name, change, false).iter().for_each(&mut visit);
        }
    }
}

#[cfg(test)]
mod tests;
