//! Since when a server has been in its state.

use std::sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed};

use jiff::Timestamp;

/// On the wall clock, so that it keeps its meaning in a later process and after a reboot.
#[derive(Default)]
pub struct Since {
    seconds: AtomicU32,
    /// A code for the state that the time belongs to, or 0 before the first.
    state: AtomicU8,
}

impl Since {
    pub fn seconds(&self) -> u32 {
        self.seconds.load(Relaxed)
    }

    pub fn time(&self) -> Timestamp {
        Timestamp::from_second(self.seconds().into()).unwrap_or_default()
    }

    pub fn restart(&self) {
        let now = Timestamp::now().as_second();
        self.seconds.store(now.try_into().unwrap_or(0), Relaxed);
    }

    /// Notes the time if `state`, which is not 0, differs from the last one.
    pub fn follow(&self, state: u8) {
        if self.state.load(Relaxed) != state {
            self.state.store(state, Relaxed);
            self.restart();
        }
    }

    /// An earlier process saw the server enter `state` at this time.
    pub fn restore(&self, state: u8, seconds: u32) {
        self.seconds.store(seconds, Relaxed);
        self.state.store(state, Relaxed);
    }
}
