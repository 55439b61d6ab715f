//! What the scheduler probes: one entry for each server and check, whichever pools list them.

use std::{
    cell::{Cell, RefCell},
    collections::{HashMap, HashSet},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use crate::{
    config::Check,
    pool::{Pool, Server, Settings, Target},
};

/// A pool as it was at the last sync.
pub struct Group {
    pub pool: Arc<Pool>,
    pub settings: Arc<Settings>,
    pub check: Check,
}

/// A server as one pool has it.
#[derive(Clone)]
pub struct Listing {
    pub group: Rc<Group>,
    pub server: Arc<Server>,
}

impl Listing {
    fn target(&self) -> Target {
        Target {
            server: self.server.clone(),
            settings: self.group.settings.clone(),
        }
    }

    /// A reload reaches the pool a moment before it reaches this thread.
    pub fn is_current(&self) -> bool {
        self.group.pool.settings().probes_like(&self.group.settings)
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Phase {
    /// In the heap or a lane.
    #[default]
    Waiting,
    InFlight,
    /// In flight, and to be probed again at once.
    Again,
}

/// A server under one check. It is always in just one place: the heap, a lane or its probe's task.
#[derive(Default)]
pub struct Entry {
    /// `None` once no pool has the server under this check.
    first: RefCell<Option<Listing>>,
    due_nanos: Cell<u64>,
    pub phase: Cell<Phase>,
}

impl Entry {
    /// When its next regular probe is due.
    pub fn due(&self) -> Duration {
        Duration::from_nanos(self.due_nanos.get())
    }

    pub fn set_due(&self, due: Duration) {
        self.due_nanos
            .set(due.as_nanos().try_into().unwrap_or(u64::MAX));
    }

    pub fn listing(&self) -> Option<Listing> {
        self.first.borrow().clone()
    }

    pub fn group(&self) -> Option<Rc<Group>> {
        self.first.borrow().as_ref().map(|it| it.group.clone())
    }

    pub fn is_live(&self) -> bool {
        self.first.borrow().is_some()
    }
}

#[derive(Default)]
pub struct Targets {
    entries: Vec<Rc<Entry>>,
    /// An entry's further listings, by the id of its first one's server. Most entries have none.
    others: HashMap<u64, Vec<Listing>>,
}

impl Targets {
    /// Hands `schedule` each group's new entries, and says whether any entry has ended.
    pub fn sync(
        &mut self,
        groups: &[Rc<Group>],
        mut schedule: impl FnMut(&Group, Vec<Rc<Entry>>),
    ) -> bool {
        let servers = Vec::from_iter(groups.iter().map(|group| group.pool.probed_servers()));
        #[expect(
            clippy::mutable_key_type,
            reason = "a target is compared by what never changes"
        )]
        let mut all = HashMap::with_capacity(servers.iter().map(Vec::len).sum());
        for entry in self.entries.drain(..) {
            all.extend(entry.first.take().map(|first| (first.target(), entry)));
        }
        self.others = HashMap::new();
        for (group, servers) in groups.iter().zip(servers) {
            let mut new = Vec::new();
            for server in servers {
                let group = group.clone();
                let listing = Listing { group, server };
                let entry = all.entry(listing.target()).or_insert_with(|| {
                    let entry = Rc::<Entry>::default();
                    new.push(entry.clone());
                    entry
                });
                match &mut *entry.first.borrow_mut() {
                    Some(first) => self
                        .others
                        .entry(first.server.id)
                        .or_default()
                        .push(listing),
                    vacant => *vacant = Some(listing),
                }
            }
            schedule(group, new);
        }
        let count = all.len();
        self.entries = all.into_values().filter(|entry| entry.is_live()).collect();
        self.entries.len() < count
    }

    /// The listings that share the probes of an entry's first one.
    pub fn others(&self, first: &Listing) -> &[Listing] {
        self.others.get(&first.server.id).map_or(&[], Vec::as_slice)
    }

    /// The entries that probe the servers with these ids.
    pub fn of_servers(&self, ids: &HashSet<u64>) -> Vec<Rc<Entry>> {
        let is_meant = |listing: &Listing| ids.contains(&listing.server.id);
        let probes_one = |entry: &&Rc<Entry>| {
            let first = entry.first.borrow();
            first
                .as_ref()
                .is_some_and(|it| is_meant(it) || self.others(it).iter().any(is_meant))
        };
        self.entries.iter().filter(probes_one).cloned().collect()
    }

    /// Ends an entry whose servers have all left their pools, as replaced ones do between syncs.
    pub fn end_if_removed(&self, entry: &Entry) {
        let is_removed = |listing: &Listing| listing.server.is_removed();
        let mut first = entry.first.borrow_mut();
        first.take_if(|first| is_removed(first) && self.others(first).iter().all(is_removed));
    }
}
