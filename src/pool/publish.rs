//! Turns each change of a pool into the table that workers and the queue pick from.

use std::{
    mem,
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, Release},
    },
    time::Duration,
};

use super::{Inner, Pool, SMALL, Table, replaced, slow_start};
use crate::{clock, meter::lock};

impl Pool {
    /// Rebuilds a large pool's table after changes, using a tenth of a core at most.
    pub async fn keep_current(self: Arc<Self>) {
        loop {
            let expiry = self.table.load().valid_until;
            let _ = tokio::time::timeout_at(clock::instant(expiry), self.wake.notified()).await;
            let start = clock::now();
            if self.stale.load(Relaxed) || start >= self.table.load().valid_until {
                self.publish(&mut lock(&self.inner), start);
                let cost = clock::now().saturating_sub(start);
                tokio::time::sleep((cost * 9).max(Duration::from_millis(10))).await;
            }
        }
    }

    pub(super) fn changed(&self, inner: &mut Inner, now: Duration) {
        if inner.members.len() <= SMALL {
            self.publish(inner, now);
        } else {
            self.publish_soon();
        }
    }

    pub(super) fn publish_soon(&self) {
        self.stale.store(true, Relaxed);
        self.wake.notify_one();
    }

    pub(super) fn publish(&self, inner: &mut Inner, now: Duration) {
        self.stale.store(false, Relaxed);
        self.choose_primary(inner);
        self.release_replaced(inner, now);
        replaced::recall_held(inner, now);
        // A replaced primary that has just left gives way to its successor.
        self.choose_primary(inner);
        self.limit_open_circuits(inner);
        slow_start::begin_ramps(&mut inner.members, now);
        self.follow_standbys(inner);
        for member in &inner.members {
            member.server.since.follow(member.state_code());
        }
        if !inner.awaited {
            self.start_log.finish(&self.name, inner.listed());
        }
        let table = Table::build(inner, now);
        if table.fail_open != self.table.load().fail_open {
            self.event_bus.fail_open(&self.name, table.fail_open);
        }
        if table.valid_until != Duration::MAX {
            self.wake.notify_one();
        }
        let table = Arc::new(table);
        inner
            .queue
            .change_servers(|servers| servers.table = table.clone());
        self.table.store(table);
        self.version.fetch_add(1, Release);
        // Only now, so that every lease from the former table is earlier than the cut.
        let mut now = now;
        for server in mem::take(&mut *lock(&self.closing)) {
            now = now.max(clock::now());
            server.cut_at.set(now);
        }
        inner.queue.serve(|| now);
        self.event_bus.tables.send_replace(());
    }
}
