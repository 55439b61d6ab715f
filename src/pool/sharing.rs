//! One health for one server, whichever pools list it.

use std::{
    collections::{HashMap, hash_map::Entry},
    hash::{Hash, Hasher},
    sync::Arc,
};

use super::{Member, Pool, Server, Settings, member::Reported};
use crate::{health::Health, meter::lock};

/// A server under a check. Two that are equal share their probes and their health.
pub struct Target {
    pub server: Arc<Server>,
    pub settings: Arc<Settings>,
}

impl Hash for Target {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.server.location.hash(state);
    }
}

impl PartialEq for Target {
    fn eq(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.server, &other.server);
        (&ours.location, &ours.host) == (&theirs.location, &theirs.host)
            && ours.check_port == theirs.check_port
            && self.settings.probes_like(&other.settings)
    }
}

impl Eq for Target {}

/// A [`Member`]'s `health`, `told` and `failure`.
type Known = (Health, Reported, Option<Arc<String>>);

/// Servers' health before a change.
#[derive(Default)]
pub struct KnownHealth(HashMap<Target, Known>);

impl KnownHealth {
    pub fn of<'a>(pools: impl IntoIterator<Item = &'a Arc<Pool>>) -> Self {
        let mut known = Self::default();
        for pool in pools {
            let inner = lock(&pool.inner);
            if inner.settings.config.check.is_none() {
                continue;
            }
            known.0.reserve(inner.members.len());
            for member in inner.members.iter().filter(|member| member.probed) {
                let (server, settings) = (member.server.clone(), inner.settings.clone());
                let entry = known.0.entry(Target { server, settings });
                if matches!(entry, Entry::Vacant(_)) || !member.is_detecting() {
                    entry.insert_entry((
                        member.health.clone(),
                        member.told,
                        member.failure.clone(),
                    ));
                }
            }
        }
        known
    }

    pub(super) fn get(&self, member: &Member, settings: &Arc<Settings>) -> Option<Known> {
        let (server, settings) = (member.server.clone(), settings.clone());
        self.0.get(&Target { server, settings }).cloned()
    }
}
