//! Keeps the addresses of named servers up to date.

mod absent;
mod known;
mod memory;
mod source;
mod system;
#[cfg(test)]
mod tests;
mod watcher;

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use tokio::{sync::Notify, task::AbortHandle};

use crate::{
    clock::Shift,
    config::{Dns, ServerAddress},
};
use absent::Absent;
use known::Known;
use memory::Memory;
use source::Source;
use watcher::Watcher;

/// One address of a name. An upgrade hands it over, so the field names are fixed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Endpoint {
    pub ip: IpAddr,
    pub port: Option<u16>,
    /// The name, or the SRV record's target.
    pub host: Arc<str>,
    /// From an SRV record, scaled into 1..=1000.
    pub weight: Option<u32>,
    /// From an SRV record.
    pub priority: Option<u32>,
}

/// What an upgrade hands over, and the state file keeps.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Saved {
    names: Vec<(Question, Memory)>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    absent: Vec<(Question, Absent)>,
    /// Every look-up so far has failed, so the next process does not wait for these.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    failing: Vec<Question>,
}

impl Saved {
    /// Unless the state is `recent`, every name is looked up anew.
    pub fn after_restart(&mut self, recent: Option<Shift>) {
        let Some(shift) = recent else {
            *self = Self::default();
            return;
        };
        self.names.iter_mut().for_each(|(_, it)| it.shift(shift));
        self.absent.iter_mut().for_each(|(_, it)| it.shift(shift));
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
struct Question {
    name: Arc<str>,
    port: Option<u16>,
    srv: bool,
}

impl Question {
    fn of(address: &ServerAddress) -> Option<Self> {
        let (name, port, srv) = match address {
            ServerAddress::Ip(..) | ServerAddress::Zoned(..) | ServerAddress::Unix(_) => {
                return None;
            }
            ServerAddress::Name(name, port) => (name, *port, false),
            ServerAddress::Srv(name) => (name, None, true),
        };
        let name = name.as_str().into();
        Some(Self { name, port, srv })
    }
}

#[derive(Default)]
pub struct Discovery {
    names: HashMap<Question, Entry>,
    source: Option<Arc<Source>>,
    changed: Arc<Notify>,
}

#[derive(Default)]
struct Entry {
    known: tokio::sync::watch::Sender<Known>,
    task: Option<Task>,
}

struct Task(AbortHandle);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Discovery {
    /// Saved names have their addresses at once, and are looked up again as soon as they are watched.
    pub fn new(saved: Saved) -> Self {
        let mut discovery = Self::default();
        let mut absent = HashMap::<_, _>::from_iter(saved.absent);
        for (question, memory) in saved.names {
            let known = Known {
                answer: Some(memory.endpoints(&question)),
                absent: absent.remove(&question).unwrap_or_default(),
                responded: true,
                memory,
                ..Known::default()
            };
            let entry = discovery.names.entry(question).or_default();
            entry.known.send_replace(known);
        }
        for question in saved.failing {
            let entry = discovery.names.entry(question).or_default();
            entry
                .known
                .send_modify(|known| known.answer = Some(Arc::default()));
        }
        discovery
    }

    /// Sets all the names to follow. Those already known keep their addresses, and also their
    /// schedule unless `dns` has changed.
    pub fn watch(&mut self, dns: &Dns, names: HashSet<ServerAddress>) {
        let wanted: HashSet<_> = names.iter().filter_map(Question::of).collect();
        self.names.retain(|question, _| wanted.contains(question));
        if self.source.take_if(|source| source.dns != *dns).is_some() {
            self.names.values_mut().for_each(|entry| entry.task = None);
        }
        for question in wanted {
            let source = (self.source).get_or_insert_with(|| Arc::new(Source::new(dns.clone())));
            let entry = self.names.entry(question.clone()).or_default();
            if entry.task.is_none() {
                let watcher = Watcher {
                    question,
                    source: source.clone(),
                    known: entry.known.clone(),
                    changed: self.changed.clone(),
                };
                entry.task = Some(Task(tokio::spawn(watcher.run()).abort_handle()));
            }
        }
    }

    /// Sorted. `None` until the first look-up has ended, and empty if that found nothing.
    pub fn answer(&self, name: &ServerAddress) -> Option<Arc<[Endpoint]>> {
        self.entry(name)?.known.borrow().answer.clone()
    }

    /// The addresses that have left the answer within `dns.hold`.
    pub fn absent(&self, name: &ServerAddress) -> Vec<Endpoint> {
        let all = |entry: &Entry| entry.known.borrow().absent.endpoints().cloned().collect();
        self.entry(name).map(all).unwrap_or_default()
    }

    /// Changes whenever the answer or the absent addresses do. `None` while every look-up so far
    /// has failed, which leaves the addresses unknown.
    pub fn version(&self, name: &ServerAddress) -> Option<u64> {
        let known = self.entry(name)?.known.borrow();
        known.responded.then_some(known.version)
    }

    /// Why the latest look-up gave nothing.
    pub fn problem(&self, name: &ServerAddress) -> Option<String> {
        self.entry(name)?.known.borrow().problem.clone()
    }

    /// Waits until some answer or problem has changed since the last call. Cancel-safe.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    /// Waits until every watched name has an answer, if only an empty one.
    pub async fn settled(&self) {
        for entry in self.names.values() {
            let mut known = entry.known.subscribe();
            // The entry holds a sender, so the channel cannot close.
            let _ = known.wait_for(|known| known.answer.is_some()).await;
        }
    }

    pub fn save(&self) -> Saved {
        let (mut names, mut absent, mut failing) = (Vec::new(), Vec::new(), Vec::new());
        for (question, entry) in &self.names {
            let known = entry.known.borrow();
            if known.responded {
                names.push((question.clone(), known.memory.clone()));
            } else {
                failing.push(question.clone());
            }
            if !known.absent.is_empty() {
                absent.push((question.clone(), known.absent.clone()));
            }
        }
        names.sort_by(|a, b| a.0.cmp(&b.0));
        Saved {
            names,
            absent,
            failing,
        }
    }

    /// Takes in a look-up that gave these addresses, with no nameserver and no task.
    #[cfg(test)]
    pub fn feed(
        &mut self,
        name: &ServerAddress,
        ips: Vec<IpAddr>,
        dns: &Dns,
        now: std::time::Duration,
    ) {
        use memory::{Lookup, Reply};
        let question = Question::of(name).unwrap();
        let replies = [Reply::Found(ips, Default::default()), Reply::Empty];
        let hosts = [(question.name.clone(), replies)].into();
        let entry = self.names.entry(question.clone()).or_default();
        entry.known.send_modify(|known| {
            known.learn(&question, &Lookup { srv: None, hosts }, now);
            known.expire(dns.hold, now);
        });
    }

    fn entry(&self, name: &ServerAddress) -> Option<&Entry> {
        self.names.get(&Question::of(name)?)
    }
}
