//! How many of a pool's circuits are open, for `max_open_percent`.

use super::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

/// One per pool. Open, half-open and forced-open circuits of usable servers hold a place in it.
#[derive(Debug, Default)]
pub struct Share {
    servers: AtomicUsize,
    taken: Arc<AtomicUsize>,
}

/// Given back on drop, so a circuit that goes away with its server cannot leak it.
#[derive(Debug)]
pub(super) struct Place(Arc<AtomicUsize>);

impl Share {
    pub fn set_size(&self, servers: usize) {
        self.servers.store(servers, Relaxed);
    }

    /// How many circuits may be out.
    pub fn most(&self, percent: u32) -> usize {
        self.servers.load(Relaxed).saturating_mul(percent as usize) / 100
    }

    /// Counts one more open circuit, unless more than `percent` of the pool would be open.
    pub(super) fn take(&self, percent: u32) -> Option<Place> {
        if percent >= 100 {
            return Some(self.force());
        }
        let most = self.most(percent);
        self.taken
            .fetch_update(Relaxed, Relaxed, |taken| (taken < most).then(|| taken + 1))
            .ok()?;
        Some(Place(self.taken.clone()))
    }

    pub(super) fn force(&self) -> Place {
        self.taken.fetch_add(1, Relaxed);
        Place(self.taken.clone())
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
