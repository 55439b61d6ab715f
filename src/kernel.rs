//! Kernel forwarding: one nftables table, kept in step with server selection.
//!
//! Rules are written through `nft`. Counters and conntrack are read over netlink, so no program
//! runs while nothing changes.

mod choice;
mod claim;
mod conntrack;
mod front;
mod guard;
mod inspect;
mod keeper;
mod left_over;
mod local;
mod netlink;
mod nft;
mod preflight;
mod refusals;
mod render;
mod ruleset;
mod slots;
mod sweep;
mod view;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    sync::{Mutex, Notify},
    task::JoinHandle,
    time::{sleep, timeout},
};
use tracing::{error, warn};

pub use {
    front::Forward,
    preflight::{preflight, rules},
};

use crate::{
    clock,
    pool::{EventBus, Pool},
};
use claim::Claim;
use keeper::{Fault, TableSync};
use ruleset::table_name;

/// How often the table is checked for changes by others.
const WATCH: Duration = Duration::from_millis(250);
/// How often flows are counted, unless there are so many that it takes long.
const CENSUS: Duration = Duration::from_secs(1);

/// Dropping it leaves the table as it is.
pub struct Kernel {
    shared: Arc<Shared>,
    event_bus: Arc<EventBus>,
    /// Empty until there is something to forward.
    tasks: Vec<JoinHandle<()>>,
    applied: bool,
    inherited: bool,
    claim: Option<Claim>,
    pools: Vec<Arc<Pool>>,
}

struct Shared {
    table: String,
    keeper: Mutex<TableSync>,
    /// Held for a walk through conntrack, which must not hold up changes to the rules.
    sweeping: Mutex<()>,
    sweep_soon: Notify,
    paused: AtomicBool,
    fault: Fault,
}

impl Kernel {
    /// With `inherited`, the counts in the table that is already there go on.
    pub fn new(instance: &str, event_bus: Arc<EventBus>, inherited: bool) -> Self {
        let (table, fault) = (table_name(instance), Fault::default());
        Self {
            shared: Arc::new(Shared {
                keeper: Mutex::new(TableSync::new(table.clone(), inherited, fault.clone())),
                table,
                sweeping: Mutex::new(()),
                sweep_soon: Notify::new(),
                paused: AtomicBool::new(false),
                fault,
            }),
            event_bus,
            tasks: Vec::new(),
            applied: false,
            inherited,
            claim: None,
            pools: Vec::new(),
        }
    }

    /// Makes these the listeners. Those that go get `drain_timeout` for their connections.
    pub async fn apply(
        &mut self,
        forwards: Vec<Forward>,
        drain_timeout: Duration,
    ) -> Result<(), String> {
        let first = !std::mem::replace(&mut self.applied, true);
        self.pools = forwards.iter().map(|it| it.pool.clone()).collect();
        if self.tasks.is_empty() {
            if forwards.is_empty() {
                // A table from a run that crashed would take the ports of proxy listeners.
                if first && inspect::is_left_over(&self.shared.table) {
                    self.claim(self.inherited)?;
                    remove(&self.shared.table).await;
                    self.claim = None;
                }
                self.shared.fault.store(None);
                return Ok(());
            }
            self.claim(first && self.inherited)?;
            self.tasks = vec![
                tokio::spawn(self.shared.clone().follow_pools(self.event_bus.clone())),
                tokio::spawn(self.shared.clone().follow_flows()),
            ];
        }
        let mut keeper = self.shared.keeper.lock().await;
        keeper.configure(forwards, drain_timeout);
        if first {
            keeper.adopt_left_over().await;
        }
        self.shared.sweep_soon.notify_one();
        keeper.sync().await.map(drop)
    }

    fn claim(&mut self, successor: bool) -> Result<(), String> {
        let table = &self.shared.table;
        match claim::take(table, successor) {
            Ok(Some(claim)) => self.claim = Some(claim),
            Ok(None) => {
                let cause = format!(
                    "another evenkeel is already running this file, and has the nftables table \
                     {table}; use `evenkeel reload` or `evenkeel upgrade`, or wait until it has stopped"
                );
                self.shared.fault.store(Some(Arc::new(cause.clone())));
                return Err(cause);
            }
            Err(error) => {
                warn!(table, %error, "cannot tell whether another process has this table")
            }
        }
        Ok(())
    }

    /// Returns once the rules, the flows and the counts reflect every change made so far.
    pub async fn settle(&self) {
        if !self.tasks.is_empty() {
            self.shared.sweep(false).await;
        }
    }

    /// Why the rules lag behind the pools, if they do. With a `pool`, only if it has a part in them.
    pub fn fault(&self, pool: Option<&str>) -> Option<String> {
        let concerned = pool.is_none_or(|pool| self.pools.iter().any(|it| &*it.name == pool));
        let cause = self.shared.fault.load_full().filter(|_| concerned)?;
        Some(format!(
            "the change is made, but the kernel's rules do not have it yet: {cause}"
        ))
    }

    /// Leaves the table alone, so that a successor can take it.
    pub async fn pause(&mut self) {
        self.shared.paused.store(true, Relaxed);
        let _sweeping = self.shared.sweeping.lock().await;
        self.shared.keeper.lock().await.distrust();
    }

    pub fn resume(&mut self) {
        self.shared.paused.store(false, Relaxed);
    }

    pub fn is_alive(&self) -> bool {
        !self.tasks.iter().any(JoinHandle::is_finished)
    }

    /// Takes no new flows, gives open connections `drain_timeout`, and removes the table.
    pub async fn stop(mut self, drain_timeout: Duration) {
        if self.tasks.is_empty() {
            return;
        }
        let deadline = clock::now().saturating_add(drain_timeout);
        self.resume();
        self.shared.keeper.lock().await.close();
        loop {
            let start = clock::now();
            if self.shared.sweep(false).await == 0 || start >= deadline {
                break;
            }
            let pause = (clock::now().saturating_sub(start) * 4).max(Duration::from_millis(50));
            sleep(pause.min(deadline.saturating_sub(clock::now()))).await;
        }
        self.shared.sweep(true).await;
        self.pause().await;
        remove(&self.shared.table).await;
    }
}

impl Drop for Kernel {
    fn drop(&mut self) {
        self.tasks.iter().for_each(JoinHandle::abort);
    }
}

impl Shared {
    /// Changes that come while one is being written go into the next transaction together.
    async fn follow_pools(self: Arc<Self>, event_bus: Arc<EventBus>) {
        let mut tables = event_bus.tables.subscribe();
        let mut last_error = None;
        let mut next_look = clock::now();
        loop {
            let mut keeper = self.keeper.lock().await;
            if !self.paused.load(Relaxed) {
                if clock::now() >= next_look {
                    keeper.watch().await;
                    next_look = clock::now() + WATCH;
                }
                let result = keeper.sync().await;
                if result == Ok(true) {
                    self.sweep_soon.notify_one();
                }
                if let Err(reason) = &result
                    && last_error.as_ref() != Some(reason)
                {
                    error!(reason, "cannot update the nftables table; trying again");
                }
                last_error = result.err();
            }
            drop(keeper);
            if last_error.is_some() {
                sleep(WATCH).await;
            }
            let _ = timeout(WATCH, tables.changed()).await;
        }
    }

    async fn follow_flows(self: Arc<Self>) {
        loop {
            let start = clock::now();
            self.sweep(false).await;
            let cost = clock::now().saturating_sub(start);
            sleep(cost.max(Duration::from_millis(10))).await;
            let _ = timeout(CENSUS.max(cost * 18), self.sweep_soon.notified()).await;
        }
    }

    /// Ends the flows that must end, or all of them, and counts the rest. Gives the number of
    /// open TCP connections.
    async fn sweep(&self, end_all: bool) -> u64 {
        let _sweeping = self.sweeping.lock().await;
        if self.paused.load(Relaxed) {
            return 0;
        }
        let Some(orders) = self.keeper.lock().await.orders(end_all).await else {
            return 0;
        };
        let census = netlink::off_thread(move || sweep::run(orders)).await;
        self.keeper.lock().await.record(census).await
    }
}

/// Removes the table, with no regard for open connections.
pub fn remove_now(instance: &str) {
    let table = table_name(instance);
    if inspect::is_left_over(&table)
        && let Err(reason) = nft::run_blocking(&ruleset::removal(&table))
    {
        warn!(table, reason, "cannot remove the nftables table");
    }
}

async fn remove(table: &str) {
    if let Err(reason) = nft::run(&ruleset::removal(table)).await {
        warn!(table, reason, "cannot remove the nftables table");
    }
}

#[cfg(test)]
mod tests;
