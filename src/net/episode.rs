//! Keeps a trouble that repeats to one line in the log, across all threads.

use std::{
    cell::Cell,
    collections::BTreeMap,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Mutex,
    time::Duration,
};

use crate::meter::lock;

/// An episode is over once its trouble has stayed away this many seconds.
const QUIET: u64 = 60;

/// Notes that `trouble` has happened, and says whether that begins an episode.
pub fn begins(trouble: impl Hash, now: Duration) -> bool {
    /// The second in which each trouble last happened.
    static LAST: Mutex<BTreeMap<u64, u64>> = Mutex::new(BTreeMap::new());
    thread_local!(static NOTED: Cell<(u64, u64)> = const { Cell::new((0, 0)) });

    let mut hasher = DefaultHasher::new();
    trouble.hash(&mut hasher);
    let (key, now) = (hasher.finish(), now.as_secs());
    // A flood of one trouble takes the lock once a second.
    if NOTED.replace((key, now)) == (key, now) {
        return false;
    }
    let mut last = lock(&LAST);
    let is_over = |then: u64| now.saturating_sub(then) >= QUIET;
    let begins = last.insert(key, now).is_none_or(is_over);
    if begins {
        last.retain(|_, then| !is_over(*then));
    }
    begins
}
