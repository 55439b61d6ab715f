//! What the table should hold, what it does hold, and the transactions between the two.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    io, mem,
    sync::Arc,
    time::Duration,
};

use arc_swap::ArcSwapOption;
use tracing::{debug, info, warn};

use super::{
    front::{Forward, KernelListener},
    inspect,
    left_over::LeftOver,
    netlink::off_thread,
    nft,
    refusals::Symptom,
    render,
    ruleset::{self, Count, Counts, Ruleset},
    slots::Target,
    sweep::{FlowAction, Group},
    view,
};
use crate::{
    clock,
    config::{ListenAddress, Protocol},
};

/// Why the last transaction failed. It can be read while the next one runs.
pub type Fault = Arc<ArcSwapOption<String>>;

pub struct TableSync {
    table: String,
    fronts: BTreeMap<String, KernelListener>,
    former: Vec<RemovedAddress>,
    drain_timeout: Duration,
    listening: bool,
    /// The rules may differ from `installed`.
    stale: bool,
    /// `None` when there is no table, or no telling what it holds.
    installed: Option<Ruleset>,
    /// The kernel's generation when the table was last found whole.
    verified: Option<u64>,
    /// Whether the counters in the kernel are ours. Those of a run that crashed are not.
    counting: bool,
    /// The readings that the metrics already hold.
    counts: Counts,
    collected_at: Duration,
    blind: bool,
    fault: Fault,
}

/// An address that is no longer listened on, while its connections drain.
struct RemovedAddress {
    id: String,
    protocol: Protocol,
    address: ListenAddress,
    servers: BTreeSet<Target>,
    until: Duration,
}

impl TableSync {
    pub fn new(table: String, inherited: bool, fault: Fault) -> Self {
        Self {
            table,
            fronts: BTreeMap::new(),
            former: Vec::new(),
            drain_timeout: Duration::ZERO,
            listening: true,
            stale: false,
            installed: None,
            verified: None,
            counting: inherited,
            counts: Counts::new(),
            collected_at: clock::now(),
            blind: false,
            fault,
        }
    }

    pub fn configure(&mut self, forwards: Vec<Forward>, drain_timeout: Duration) {
        let now = clock::now();
        for front in self.fronts.values() {
            let protocol = front.forward.listener.protocol;
            for address in &front.forward.listener.address {
                let mut listeners = forwards.iter().map(|forward| &forward.listener);
                if !listeners.any(|l| l.protocol == protocol && l.address.contains(address)) {
                    self.former.push(RemovedAddress {
                        id: format!("{protocol:?} {address:?} {now:?}"),
                        protocol,
                        address: address.clone(),
                        servers: front.view().servers,
                        until: now.saturating_add(drain_timeout),
                    });
                }
            }
        }
        let mut old = mem::take(&mut self.fronts);
        for forward in forwards {
            let id = view::id(&forward.name, forward.listener.protocol);
            let front = match old.remove(&id) {
                Some(mut front) => {
                    front.reconfigure(forward);
                    front
                }
                None => KernelListener::new(id.clone(), forward),
            };
            self.fronts.insert(id, front);
        }
        (self.drain_timeout, self.stale) = (drain_timeout, true);
    }

    /// A table from an earlier process may be forwarding, and ours must not refuse in its place.
    pub async fn adopt_left_over(&mut self) {
        for front in self.fronts.values_mut() {
            let (table, id) = (self.table.clone(), front.id.clone());
            let read = off_thread(move || Ok(LeftOver::read(&table, &id)));
            front.left_over = read.await.unwrap_or_default();
        }
    }

    pub fn close(&mut self) {
        (self.listening, self.stale) = (false, true);
    }

    /// Someone else may have written to the table, so the next transaction replaces it.
    pub fn distrust(&mut self) {
        (self.installed, self.stale) = (None, true);
    }

    /// Brings the table in step with the pools, and says whether they had changed.
    pub async fn sync(&mut self) -> Result<bool, String> {
        self.refresh();
        let changed = self.stale;
        self.install().await.map(|()| changed)
    }

    /// Notices when someone has flushed the table.
    pub async fn watch(&mut self) {
        let Some(outline) = self.installed.as_ref().map(Ruleset::outline) else {
            return;
        };
        let generation = inspect::generation().ok();
        if generation == self.verified {
            return;
        }
        let table = self.table.clone();
        match off_thread(move || inspect::is_whole(&table, &outline)).await {
            Ok(true) => self.verified = generation,
            Ok(false) => self.lost("rules were flushed or changed by another program"),
            Err(error) => debug!(%error, "cannot read the nftables table"),
        }
    }

    /// What a walk through conntrack is to do. By then the rules no longer pick the servers that
    /// it clears; if they cannot be written, there is no walk.
    pub async fn orders(&mut self, end_all: bool) -> Option<Vec<Group>> {
        self.refresh();
        let (now, listening) = (clock::now(), self.listening);
        let fronts = self.fronts.values_mut();
        let mut groups: Vec<_> = fronts.map(|front| front.orders(listening, now)).collect();
        groups.extend(self.former.iter().rev().map(|former| Group {
            id: former.id.clone(),
            protocol: former.protocol,
            addresses: vec![former.address.clone()],
            listening: false,
            fates: HashMap::new(),
            others: if now < former.until {
                FlowAction::Move
            } else {
                FlowAction::Cut
            },
            open: HashMap::new(),
        }));
        for group in groups.iter_mut().filter(|_| end_all) {
            (group.fates, group.others) = (HashMap::new(), FlowAction::Cut);
        }
        self.install().await.ok()?;
        Some(groups).filter(|groups| !groups.is_empty())
    }

    /// Brings the metrics up to date, and gives the number of open TCP connections.
    pub async fn record(&mut self, census: io::Result<Vec<Group>>) -> u64 {
        if let Some(installed) = &self.installed {
            self.collect(installed.counted_sets()).await;
        }
        let was_blind = mem::replace(&mut self.blind, census.is_err());
        let groups = match census {
            Ok(groups) => groups,
            Err(error) => {
                if !was_blind {
                    warn!(%error, "cannot read conntrack: flows are neither counted nor moved");
                }
                return u64::MAX;
            }
        };
        let drained_by = clock::now().saturating_add(self.drain_timeout);
        for group in &groups {
            if let Some(front) = self.fronts.get_mut(&group.id) {
                self.stale |= front.record(&group.open, drained_by);
            } else if group.open.is_empty() {
                self.former.retain(|former| former.id != group.id);
                self.stale = true;
            }
        }
        let tcp = groups.iter().filter(|g| g.protocol == Protocol::Tcp);
        tcp.flat_map(|group| group.open.values()).sum()
    }

    fn refresh(&mut self) {
        let now = clock::now();
        for front in self.fronts.values_mut() {
            self.stale |= front.refresh(now);
        }
    }

    async fn install(&mut self) -> Result<(), String> {
        let result = self.write().await;
        self.fault.store(result.clone().err().map(Arc::new));
        result
    }

    async fn write(&mut self) -> Result<(), String> {
        if !self.stale {
            return Ok(());
        }
        if self.fronts.is_empty() && self.former.is_empty() {
            if mem::take(&mut self.counting) {
                let removed = nft::run(&ruleset::removal(&self.table)).await;
                removed.inspect_err(|_| self.counting = true)?;
            }
            (self.installed, self.counts, self.stale) = (None, Counts::new(), false);
            return Ok(());
        }
        let start = clock::now();
        let views: Vec<_> = self.fronts.values().map(KernelListener::view).collect();
        let draining = self.former.iter().filter(|it| it.protocol == Protocol::Tcp);
        let draining: Vec<_> = draining.map(|it| (&it.address, &it.servers)).collect();
        let wanted = render::table(&views, &draining, self.listening);
        if !self.amend(&wanted).await {
            if self.counting {
                self.collect(wanted.counted_sets()).await;
            }
            nft::run(&wanted.replacement(&self.table, &self.counts)).await?;
            info!(table = self.table, "nftables table installed");
        }
        debug!(took = ?clock::now().saturating_sub(start), "nftables table in step");
        (self.counts).retain(|(name, member), _| wanted.has_counter(name, *member));
        (self.installed, self.counting, self.stale) = (Some(wanted), true, false);
        Ok(())
    }

    /// Writes only the difference, if the table is as we left it.
    async fn amend(&mut self, wanted: &Ruleset) -> bool {
        let Some(installed) = self.installed.take() else {
            return false;
        };
        let script = wanted.change_from(&installed, &self.table, &self.counts);
        if !script.is_empty()
            && let Err(reason) = nft::run(&script).await
        {
            self.lost(&reason);
            return false;
        }
        true
    }

    fn lost(&mut self, reason: &str) {
        let table = &self.table;
        warn!(table, reason, "putting the nftables table back");
        self.distrust();
    }

    /// A reading that fails loses nothing: the next one holds its growth.
    async fn collect(&mut self, sets: Vec<String>) {
        let table = self.table.clone();
        let Ok(counts) = off_thread(move || inspect::counts(&table, &sets)).await else {
            return;
        };
        let now = clock::now();
        let period = now.saturating_sub(mem::replace(&mut self.collected_at, now));
        let mut signs = Vec::new();
        for (key, count) in counts {
            let before = self.counts.get(&key).copied().unwrap_or_default();
            // A counter that is lower than before was reset by someone.
            let since = |now: u64, before| now.checked_sub(before).unwrap_or(now);
            let growth = Count {
                packets: since(count.packets, before.packets),
                bytes: since(count.bytes, before.bytes),
            };
            let id = key.0.rsplit_once('_').map(|(id, _)| id);
            if let Some(front) = id.and_then(|id| self.fronts.get(id))
                && growth.packets > 0
            {
                front.credit(&key.0, key.1, growth);
                signs.extend(Symptom::of_set(&key.0).zip(key.1.and_then(|it| front.server(it))));
            }
            self.counts.insert(key, count);
        }
        // In a table that we have just taken over, the counts may be of any age.
        if self.installed.is_some() {
            signs.sort_by_key(|(sign, _)| *sign);
            for (sign, server) in signs {
                sign.tell(server, now, period);
            }
        }
    }
}
