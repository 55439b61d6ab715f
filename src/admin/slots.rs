//! The bound on connections. At the limit, the one that has been idle longest is closed.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{sync::Notify, time::timeout};

use crate::clock;

/// How long a client may go without sending a request or taking a piece of a response.
const IDLE_TIMEOUT: Duration = Duration::from_secs(35);

#[derive(Default)]
pub struct ConnectionSlot {
    deadline_micros: AtomicU64,
    streaming: AtomicBool,
    evicted: Notify,
}

impl ConnectionSlot {
    /// The client has made progress.
    pub fn renew(&self) {
        self.allow(IDLE_TIMEOUT);
    }

    pub fn allow(&self, time: Duration) {
        let deadline = (clock::now() + time).as_micros() as u64;
        self.deadline_micros.store(deadline, Relaxed);
    }

    /// It follows events, so it is not idle while it is silent.
    pub fn set_streaming(&self, streaming: bool) {
        self.streaming.store(streaming, Relaxed);
    }

    /// Ends when the time is up or the slot has gone to a new connection.
    pub async fn lost(&self) {
        loop {
            let deadline = Duration::from_micros(self.deadline_micros.load(Relaxed));
            let Some(left) = deadline.checked_sub(clock::now()) else {
                return;
            };
            let wait = left.min(IDLE_TIMEOUT);
            if timeout(wait, self.evicted.notified()).await.is_ok() {
                return;
            }
        }
    }
}

pub struct ConnectionSlots {
    taken: Vec<Weak<ConnectionSlot>>,
    capacity: usize,
}

impl ConnectionSlots {
    pub fn new(capacity: usize) -> Self {
        Self {
            taken: Vec::new(),
            capacity,
        }
    }

    pub fn take(&mut self) -> Arc<ConnectionSlot> {
        let mut taken: Vec<_> = self.taken.iter().filter_map(Weak::upgrade).collect();
        if taken.len() >= self.capacity {
            // Event streams are exempt while they are at most half of all connections.
            let streams = taken.iter().filter(|slot| slot.streaming.load(Relaxed));
            let crowding = streams.count() > self.capacity / 2;
            taken.sort_by_key(|slot| {
                let exempt = slot.streaming.load(Relaxed) != crowding;
                (exempt, slot.deadline_micros.load(Relaxed))
            });
            taken.remove(0).evicted.notify_one();
        }
        let slot = Arc::<ConnectionSlot>::default();
        slot.renew();
        taken.push(slot.clone());
        self.taken = taken.iter().map(Arc::downgrade).collect();
        slot
    }
}
