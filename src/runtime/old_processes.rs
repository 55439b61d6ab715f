//! The newest process's dealings with those that upgrades have replaced.

use std::{
    collections::{BTreeMap, HashMap},
    io,
    os::fd::OwnedFd,
    sync::Arc,
    time::Duration,
};

use tokio::{
    io::Interest,
    net::UnixStream,
    time::{Instant, sleep, sleep_until, timeout},
};
use tracing::warn;

use super::{
    census::Census,
    handle::{OldProcess, Vitals},
    handover::Shared,
    pools::Pools,
};
use crate::{
    clock,
    meter::lock,
    net::descriptors,
    pool::{EventBus, Message, Notices, Server, ServerIndex},
    proxy::{Frontend, Rendezvous},
};

const MAX_OLD_PROCESSES: usize = 8;
const COUNT_INTERVAL: Duration = Duration::from_millis(20);
/// How long a command waits for the old processes to follow it.
const PATIENCE: Duration = Duration::from_millis(250);
/// How long a stop waits for those that it has told to reset their connections and exit.
const EXIT_PATIENCE: Duration = Duration::from_secs(2);

pub struct OldProcesses {
    /// Those that live, oldest first.
    all: Vec<Census>,
    /// With its incoming end as the runtime watches it.
    rendezvous: Option<(Rendezvous, UnixStream)>,
    /// The servers that have a count from them.
    counted: Vec<Arc<Server>>,
    /// The counts that are shown are not those last read.
    is_stale: bool,
    next_count: Instant,
}

impl OldProcesses {
    pub fn new(shared: Option<Shared>) -> io::Result<Self> {
        let (rendezvous, files) = shared.map(|it| (it.rendezvous, it.censuses)).unzip();
        let watch = |rendezvous: Rendezvous| {
            let incoming = UnixStream::from_std(rendezvous.incoming.try_clone()?)?;
            io::Result::Ok((rendezvous, incoming))
        };
        Ok(Self {
            all: files.into_iter().flatten().map(Census::open).collect(),
            rendezvous: rendezvous.map(watch).transpose()?,
            counted: Vec::new(),
            is_stale: true,
            next_count: Instant::now(),
        })
    }

    /// What a successor needs to deal with these, and with this process.
    pub fn share(&self, own: &Census) -> io::Result<Shared> {
        let censuses = self.all.iter().chain([own]).map(|it| it.file.clone());
        Ok(Shared {
            censuses: censuses.collect(),
            rendezvous: match &self.rendezvous {
                Some((rendezvous, _)) => rendezvous.clone(),
                None => Rendezvous::create()?,
            },
        })
    }

    /// Ends the oldest, if there are too many.
    pub fn limit(&mut self, event_bus: &EventBus) {
        self.read();
        let surplus = self.all.len().saturating_sub(MAX_OLD_PROCESSES);
        for pid in self.all.drain(..surplus).filter_map(|it| it.pid()) {
            warn!(
                pid,
                "more than {MAX_OLD_PROCESSES} old processes; stopping the oldest"
            );
            event_bus.tell_old_processes(&Message::End { end_pid: pid });
            self.is_stale = true;
        }
    }

    /// From now on they reach this process's successor, or nobody.
    pub fn stop_receiving(&mut self) {
        self.rendezvous = None;
    }

    /// At a stop, since a supervisor kills whatever outlives the process that it watches.
    pub async fn wait_for_exits(&self, event_bus: &EventBus, drain_timeout: Duration) {
        if timeout(drain_timeout, self.ended()).await.is_err() {
            self.end_now(event_bus);
            let _ = timeout(EXIT_PATIENCE, self.ended()).await;
        }
    }

    /// Tells them to reset their connections and exit.
    pub fn end_now(&self, event_bus: &EventBus) {
        for end_pid in self.all.iter().filter_map(Census::pid) {
            event_bus.tell_old_processes(&Message::End { end_pid });
        }
    }

    async fn ended(&self) {
        while self.all.iter().any(|census| census.pid().is_some()) {
            sleep(COUNT_INTERVAL).await;
        }
    }

    /// Gives a link on which one wants to hand connections over, or `None` when it is time to count
    /// again. Cancel-safe.
    pub async fn next(&self) -> Option<OwnedFd> {
        let Some((_, incoming)) = self.rendezvous.as_ref().filter(|_| self.has_work()) else {
            return std::future::pending().await;
        };
        let receive = || descriptors::receive(incoming);
        tokio::select! {
            link = incoming.async_io(Interest::READABLE, receive) => link.ok()?.pop(),
            () = sleep_until(self.next_count) => None,
        }
    }

    fn has_work(&self) -> bool {
        self.is_stale || !self.all.is_empty()
    }

    /// Waits until each has followed the notices and has counted since, so that a server
    /// which is drained and shows no connections gets none later.
    pub async fn catch_up(&mut self, notices: &Notices) {
        let deadline = Instant::now() + PATIENCE;
        loop {
            self.read();
            let is_current = |it: &Census| it.counts.notices_read == Some(notices.end());
            if self.all.iter().all(is_current) || Instant::now() >= deadline {
                return;
            }
            sleep(Duration::from_millis(2)).await;
        }
    }

    /// The servers or listeners that the counts belong to may have changed.
    pub fn invalidate(&mut self) {
        self.is_stale |= !self.all.is_empty();
    }

    fn read(&mut self) {
        let before = self.all.len();
        self.all.retain(|census| census.pid().is_some());
        self.is_stale |= self.all.len() != before;
        for census in &mut self.all {
            self.is_stale |= census.read();
        }
    }

    /// Adds what they hold to the counts that the API shows.
    pub fn count(
        &mut self,
        pools: &Pools,
        frontends: &BTreeMap<String, Arc<Frontend>>,
        vitals: &Vitals,
    ) {
        let began = Instant::now();
        self.read();
        if std::mem::take(&mut self.is_stale) {
            self.count_servers(pools);
            for (name, frontend) in frontends {
                let counts = self.all.iter().flat_map(|it| it.counts.listeners.get(name));
                frontend.meter.set_in_old_processes(counts.sum());
            }
            let describe = |census: &Census| {
                Some(OldProcess {
                    pid: census.pid()?,
                    connections: census.counts.listeners.values().sum(),
                })
            };
            *lock(&vitals.old_processes) = self.all.iter().filter_map(describe).collect();
        }
        self.next_count = Instant::now() + COUNT_INTERVAL.max(began.elapsed() * 9);
    }

    fn count_servers(&mut self, pools: &Pools) {
        let mut index = ServerIndex::new(pools.by_name().values().cloned());
        let mut totals = HashMap::new();
        for server in self.counted.drain(..) {
            totals.insert(server.id, (server, 0));
        }
        for (key, count) in self.all.iter().flat_map(|it| &it.counts.servers) {
            if let Some((_, server)) = index.find(key) {
                totals.entry(server.id).or_insert((server, 0)).1 += count;
            }
        }
        for (server, total) in totals.into_values() {
            server.set_in_old_processes(total);
            self.counted.extend((total > 0).then_some(server));
        }
        for pool in pools.by_name().values() {
            pool.serve_queue(clock::now());
        }
    }
}
