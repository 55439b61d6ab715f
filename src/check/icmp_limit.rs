//! Tells when silence on a UDP port means that it is open.
//!
//! A host limits its ICMP errors: Linux sends six to one client, and then one a second. So a closed
//! port is silent too, if another datagram has just drawn an error from its host.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

/// How long after an error a host can send the next one.
const REFILL: Duration = Duration::from_millis(1100);
/// A datagram may overtake one that was sent this much earlier.
pub const REORDER: Duration = Duration::from_millis(10);
/// How many closed ports may wait for a test at once. Each test holds up the host's other ports.
const RETESTED: usize = 2;
/// While real traffic draws errors, a port counts as closed for this long after its own last one.
const TRAFFIC_HOLD: Duration = Duration::from_secs(60);

struct Closed {
    refused_at: Duration,
    forget_at: Duration,
}

/// The errors that one host has sent.
#[derive(Default)]
pub struct History {
    /// When the datagrams that drew them were sent.
    errors: BTreeSet<Duration>,
    /// When the last datagram was sent that drew an error, or probably will.
    last_drawn: Duration,
    closed: HashMap<u16, Closed>,
    /// The closed ports by their last error, which is the order of their tests.
    queue: BTreeSet<(Duration, u16)>,
    last_pruned: Duration,
    /// Until then, real traffic is probably using up the errors, at moments that probes cannot see.
    traffic_until: Duration,
    /// The longest that any probe of this host listens.
    longest_wait: Duration,
}

impl History {
    /// A probe sends now, and listens for `wait`. The port's next probe comes within `interval`.
    pub fn sending(&mut self, port: u16, now: Duration, wait: Duration, interval: Duration) {
        self.longest_wait = self.longest_wait.max(wait);
        self.forget(now);
        if let Some(closed) = self.closed.get_mut(&port) {
            closed.forget_at = expiry_after(now, interval);
            self.last_drawn = now;
        }
    }

    /// The datagram that was `sent` to this port drew an error.
    pub fn refused(&mut self, port: u16, sent: Duration, wait: Duration, interval: Duration) {
        self.longest_wait = self.longest_wait.max(wait);
        self.errors.insert(sent);
        self.last_drawn = self.last_drawn.max(sent);
        self.opened(port);
        self.queue.insert((sent, port));
        self.closed.insert(
            port,
            Closed {
                refused_at: sent,
                forget_at: expiry_after(sent, interval),
            },
        );
    }

    /// Real traffic to this port drew an error at some time in the last `interval`.
    pub fn refused_traffic(&mut self, port: u16, now: Duration, interval: Duration) {
        self.forget(now);
        self.refused(port, now, Duration::ZERO, interval);
        self.traffic_until = expiry_after(now, interval);
    }

    pub fn opened(&mut self, port: u16) {
        if let Some(closed) = self.closed.remove(&port) {
            self.queue.remove(&(closed.refused_at, port));
        }
    }

    pub fn is_closed(&self, port: u16) -> bool {
        self.closed.contains_key(&port)
    }

    /// Whether it is this closed port's turn to find out what its silence means.
    pub fn is_due_for_retest(&self, port: u16) -> bool {
        self.queue
            .iter()
            .take(RETESTED)
            .any(|(_, due)| *due == port)
    }

    /// Whether the host may have left out the error for a datagram that was sent at this time.
    pub fn may_have_withheld(&self, port: u16, sent: Duration) -> bool {
        let around = sent.saturating_sub(REFILL)..=sent + REORDER;
        let is_held = |closed: &Closed| sent < closed.refused_at + TRAFFIC_HOLD;
        // A port's own traffic does not hide its errors, since they fail its next probe.
        let has_traffic = sent < self.traffic_until && self.closed.len() > 1;
        self.errors.range(around).next().is_some()
            || (has_traffic && self.closed.get(&port).is_some_and(is_held))
    }

    /// From when on a closed port is sure to draw an error.
    pub fn quiet_from(&self) -> Duration {
        self.last_drawn + REFILL + REORDER
    }

    /// Drops what no probe will ask about, and says whether that was everything.
    pub fn forget(&mut self, now: Duration) -> bool {
        if now >= self.last_pruned + REFILL {
            self.last_pruned = now;
            let oldest = now.saturating_sub(self.longest_wait.saturating_add(2 * REFILL));
            self.errors = self.errors.split_off(&oldest);
            self.closed.retain(|_, closed| closed.forget_at > now);
            self.queue
                .retain(|(_, port)| self.closed.contains_key(port));
        }
        self.errors.is_empty() && self.closed.is_empty()
    }
}

/// A port that misses this many probes is no longer a server, and must not keep its turn.
fn expiry_after(now: Duration, interval: Duration) -> Duration {
    now.saturating_add(interval.saturating_mul(2))
        .saturating_add(10 * REFILL)
}

#[cfg(test)]
mod tests;
