//! Bounds on probes in flight.

use rustix::process::{Resource, getrlimit};

/// Probes started before replies are read again, so that they fit a shared socket's buffer.
pub const BURST: usize = 64;

/// The most descriptors that probes hold at once.
pub fn max_sockets() -> usize {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    (limit / 4).clamp(1, 16_384) as usize
}
