//! The descriptors and ports that traffic may use, so that probes, DNS and admin keep theirs.

use std::{
    fmt::Display,
    io,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::{episode, ports};
use crate::clock;

static DESCRIPTORS: Allowance = Allowance::new();
static PORTS: Allowance = Allowance::new();

#[repr(align(128))]
struct Allowance {
    used: AtomicUsize,
    limit: AtomicUsize,
}

impl Allowance {
    const fn new() -> Self {
        Self {
            used: AtomicUsize::new(0),
            limit: AtomicUsize::new(usize::MAX),
        }
    }

    /// Takes one, if that leaves `spare_eighths` of the limit free.
    fn take(&'static self, spare_eighths: usize) -> Option<Token> {
        let limit = self.limit.load(Relaxed);
        let token = Token(self);
        (self.used.fetch_add(1, Relaxed) < limit - limit / 8 * spare_eighths).then_some(token)
    }
}

/// The right to one descriptor or port, given back on drop.
pub struct Token(&'static Allowance);

impl Drop for Token {
    fn drop(&mut self) {
        self.0.used.fetch_sub(1, Relaxed);
    }
}

/// For a new client, or for anything that is only a speed-up. Leaves room for the clients that
/// are already here to reach their servers.
pub fn for_client() -> Option<Token> {
    DESCRIPTORS.take(1)
}

pub fn for_server() -> io::Result<Token> {
    DESCRIPTORS
        .take(0)
        .ok_or(io::Error::from_raw_os_error(libc::EMFILE))
}

/// A UDP socket has its port to itself, unlike a TCP one.
pub fn for_udp() -> io::Result<[Token; 2]> {
    let descriptor = for_client().ok_or(io::Error::from_raw_os_error(libc::EMFILE))?;
    let port = PORTS
        .take(1)
        .ok_or(io::Error::from_raw_os_error(libc::EADDRNOTAVAIL))?;
    Ok([descriptor, port])
}

/// Raises the limit on descriptors as far as the process may.
pub fn raise_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    );
}

/// Sizes the budget from the process's limits, keeping `reserve` descriptors out of it.
pub fn resize(reserve: usize) {
    let descriptors = getrlimit(Resource::Nofile)
        .current
        .map_or(usize::MAX, |n| n as usize);
    DESCRIPTORS.limit.store(
        descriptors.saturating_sub(reserve).max(descriptors / 8),
        Relaxed,
    );
    if let Some(count) = ports::read_range() {
        PORTS.limit.store(count, Relaxed);
    }
}

/// Logs, once for each shortage, that traffic is being refused for lack of a resource.
pub fn shed(cause: &dyn Display) {
    if episode::begins("shortage", clock::now()) {
        tracing::warn!(
            %cause,
            "out of resources, shedding load; raise the limit on open files (ulimit -n, LimitNOFILE) \
             or widen net.ipv4.ip_local_port_range"
        );
    }
}
