//! The rules: which addresses a name has after each look-up, and when to ask again.

#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, HashSet},
    net::IpAddr,
    sync::Arc,
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{Endpoint, Question};
use crate::clock::Shift;

/// How long records outlast the first response that says there are none.
const GRACE: Duration = Duration::from_secs(30);
const MIN_TTL: Duration = Duration::from_secs(1);
const MAX_TTL: Duration = Duration::from_secs(300);
/// The longest wait after a look-up that gave nothing.
const MAX_RETRY: Duration = Duration::from_secs(5);
/// The longest wait after a look-up of which a part failed.
const MAX_PARTIAL: Duration = Duration::from_secs(30);
/// The most servers that one name stands for.
pub const MAX_ENDPOINTS: usize = 10_000;

/// The result of one query.
#[derive(Clone, Debug, PartialEq)]
pub enum Reply<T> {
    /// At least one record, and the shortest TTL.
    Found(Vec<T>, Duration),
    /// The name does not exist, or has no such record.
    Empty,
    Failed(String),
}

/// The replies for A and AAAA.
pub type Addresses = [Reply<IpAddr>; 2];

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Srv {
    pub priority: u16,
    pub target: Arc<str>,
    pub port: u16,
    pub weight: u16,
}

/// All the replies of one look-up. An SRV name has hosts only if its records were found.
pub struct Lookup {
    pub srv: Option<Reply<Srv>>,
    pub hosts: BTreeMap<Arc<str>, Addresses>,
}

/// The records of one type that are in use.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Kept<T> {
    records: Vec<T>,
    /// When the nameserver first said that they are gone.
    gone_since: Option<Duration>,
}

/// What is remembered of one name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Memory {
    srv: Kept<Srv>,
    /// The A and AAAA records of the name, or of each SRV target.
    hosts: BTreeMap<Arc<str>, [Kept<IpAddr>; 2]>,
}

impl<T> Reply<T> {
    pub fn ttl(&self) -> Option<Duration> {
        match self {
            Self::Found(_, ttl) => Some(*ttl),
            _ => None,
        }
    }

    pub fn failure(&self) -> Option<&str> {
        match self {
            Self::Failed(why) => Some(why),
            _ => None,
        }
    }
}

impl<T> Default for Kept<T> {
    fn default() -> Self {
        Self {
            records: Vec::new(),
            gone_since: None,
        }
    }
}

impl<T: Clone + Ord> Kept<T> {
    fn update(&mut self, reply: &Reply<T>, now: Duration) {
        match reply {
            Reply::Found(records, _) => {
                self.records.clone_from(records);
                // Nameservers rotate their records.
                self.records.sort();
                self.gone_since = None;
            }
            Reply::Empty => {
                let since = *self.gone_since.get_or_insert(now);
                if self.records.is_empty() || now.saturating_sub(since) >= GRACE {
                    *self = Self::default();
                }
            }
            Reply::Failed(_) => {}
        }
    }
}

impl Memory {
    pub fn update(&mut self, lookup: &Lookup, now: Duration) {
        for (host, replies) in &lookup.hosts {
            let families = self.hosts.entry(host.clone()).or_default();
            let has_address = replies.iter().any(|reply| reply.ttl().is_some());
            for (kept, reply) in families.iter_mut().zip(replies) {
                match reply {
                    // The answer as a whole is not empty, so there is nothing to wait for.
                    Reply::Empty if has_address => *kept = Kept::default(),
                    _ => kept.update(reply, now),
                }
            }
        }
        let Some(reply) = &lookup.srv else { return };
        // SRV records that lead to no address are no better than their targets' replies.
        let mut addresses = lookup.hosts.keys().flat_map(|host| &self.hosts[host]);
        if reply.ttl().is_none() || addresses.any(|kept| !kept.records.is_empty()) {
            self.srv.update(reply, now);
        } else if (lookup.hosts.values().flatten()).all(|reply| *reply == Reply::Empty) {
            self.srv.update(&Reply::Empty, now);
        }
        let targets: HashSet<_> = self.srv.records.iter().map(|it| &it.target).collect();
        self.hosts.retain(|host, _| targets.contains(host));
    }

    pub fn shift(&mut self, shift: Shift) {
        let of_hosts = self
            .hosts
            .values_mut()
            .flatten()
            .map(|it| &mut it.gone_since);
        for since in of_hosts.chain([&mut self.srv.gone_since]).flatten() {
            *since = shift.apply(*since);
        }
    }

    /// Sorted, with each address and port once, at its best priority.
    pub fn endpoints(&self, question: &Question) -> Arc<[Endpoint]> {
        let of = |host: &Arc<str>, port, weight, priority| {
            let families = self.hosts.get(host).into_iter().flatten();
            let host = host.clone();
            families
                .flat_map(|kept| &kept.records)
                .map(move |ip| Endpoint {
                    ip: *ip,
                    port,
                    host: host.clone(),
                    weight,
                    priority,
                })
        };
        let mut all: Vec<_> = if question.srv {
            let records = self.srv.records.iter();
            let top = records
                .clone()
                .fold(1000, |top, it| top.max(it.weight.into()));
            let each = records.flat_map(|it| {
                let weight = ((u32::from(it.weight) * 1000 + top / 2) / top).max(1);
                of(
                    &it.target,
                    Some(it.port),
                    Some(weight),
                    Some(it.priority.into()),
                )
            });
            each.take(MAX_ENDPOINTS).collect()
        } else {
            let each = of(&question.name, question.port, None, None);
            each.take(MAX_ENDPOINTS).collect()
        };
        all.sort_by_key(|it| (it.ip, it.port, it.priority));
        all.dedup_by_key(|it| (it.ip, it.port));
        all.into()
    }

    /// The time until the next look-up. `misses` counts the look-ups in a row that gave nothing.
    pub fn wait(
        &self,
        lookup: &Lookup,
        refresh: Option<Duration>,
        misses: u32,
        now: Duration,
    ) -> Duration {
        let replies = || lookup.hosts.values().flatten();
        let ttl = (replies().map(Reply::ttl)).chain(lookup.srv.iter().map(Reply::ttl));
        let ttl = ttl.flatten().min().unwrap_or(MAX_TTL);
        let mut wait = refresh.unwrap_or(ttl.clamp(MIN_TTL, MAX_TTL));
        if misses > 0 {
            wait = wait
                .min(MAX_RETRY)
                .min(MIN_TTL * 2u32.pow(misses.min(8) - 1));
        }
        let unresolved = |host: &Addresses| host.iter().all(|reply| reply.ttl().is_none());
        if replies().any(|it| it.failure().is_some()) || lookup.hosts.values().any(unresolved) {
            wait = wait.min(MAX_PARTIAL);
        }
        let gone = self.hosts.values().flatten().map(|kept| kept.gone_since);
        (gone.chain([self.srv.gone_since]).flatten())
            .map(|since| since.saturating_add(GRACE).saturating_sub(now))
            .filter(|left| !left.is_zero())
            .fold(wait, Duration::min)
    }
}

impl Lookup {
    /// Whether this gave an address or said that there is none, as opposed to failing.
    pub fn is_conclusive(&self) -> bool {
        let replies = || self.hosts.values().flatten();
        let srv_failed = matches!(self.srv, Some(Reply::Failed(_)));
        replies().any(|reply| reply.ttl().is_some())
            || !(srv_failed || replies().any(|reply| reply.failure().is_some()))
    }

    /// Why this gave no address at all.
    pub fn problem(&self) -> Option<String> {
        let replies = || self.hosts.values().flatten();
        if replies().any(|reply| reply.ttl().is_some()) {
            return None;
        }
        let failure = replies().find_map(Reply::failure);
        Some(match &self.srv {
            None => failure.unwrap_or("the name has no address").into(),
            Some(Reply::Empty) => "the name has no SRV record".into(),
            Some(Reply::Failed(why)) => why.clone(),
            Some(Reply::Found(..)) => match failure {
                Some(why) => format!("SRV targets: {why}"),
                None => "no SRV target has an address".into(),
            },
        })
    }
}
