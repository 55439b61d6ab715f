//! A listener's `max_connections` and `max_connection_rate`, which hold across workers.

use std::{
    sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use crate::{config::Listener, meter::Rejection};

const SECOND: u64 = 1_000_000_000;

#[derive(Default)]
#[repr(align(128))]
pub struct Limits {
    open: AtomicU32,
    /// The theoretical arrival time of GCRA, the rate limit's algorithm.
    paid_until: AtomicU64,
}

impl Limits {
    /// Counts a connection in. A second's worth of the rate may come at once.
    pub(super) fn enter(&self, config: &Listener, now: Duration) -> Result<(), Rejection> {
        let most = config.max_connections.unwrap_or(u32::MAX);
        let below = |open| (open < most).then(|| open + 1);
        if self.open.fetch_update(Relaxed, Relaxed, below).is_err() {
            return Err(Rejection::MaxConnections);
        }
        if let Some(rate) = config.max_connection_rate {
            let (now, price) = (now.as_nanos() as u64, SECOND / u64::from(rate.max(1)));
            let pay =
                |until: u64| Some(until.max(now) + price).filter(|&until| until <= now + SECOND);
            if self.paid_until.fetch_update(Relaxed, Relaxed, pay).is_err() {
                self.leave();
                return Err(Rejection::Rate);
            }
        }
        Ok(())
    }

    pub(super) fn adopt(&self) {
        self.open.fetch_add(1, Relaxed);
    }

    pub(super) fn leave(&self) {
        self.open.fetch_sub(1, Relaxed);
    }
}
