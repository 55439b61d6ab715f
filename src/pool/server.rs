//! The part of a server that workers read and write without the pool's lock.

use std::{
    borrow::Cow,
    net::SocketAddr,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use super::{Spec, location::Location, since::Since};
use crate::{balance::Latency, breaker::Circuit, clock, health::primary::Address, meter::Counter};

/// One writer's counts for one server, on cache lines of their own.
#[derive(Default)]
#[repr(align(128))]
pub struct Tally {
    pub selected: Counter,
    pub errors: Counter,
    pub active: Counter,
    /// Responses by class, from 1xx to 5xx.
    pub(super) responses: [Counter; 5],
    pub(super) response_micros: Counter,
}

impl Tally {
    /// A status above 599 counts as 5xx, as RFC 9110, section 15, advises.
    pub(super) fn count_response(&self, status: u16, took: Duration) {
        self.responses[usize::from(status / 100).clamp(1, 5) - 1].add(1);
        self.response_micros.add(took.as_micros() as u64);
    }
}

/// Process-wide figures, apart from what workers only read.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Load {
    pub active: AtomicU32,
    pub latency: Latency,
    pub in_old_processes: AtomicU64,
}

/// Made at a server's first traffic, so that servers that are only probed stay small.
pub(super) struct Traffic {
    pub load: Load,
    refused_until: Moment,
    /// One for each worker, and a last one for what the kernel forwards.
    pub tallies: Box<[Tally]>,
}

/// A time that threads share; unset at first.
#[derive(Default)]
pub(super) struct Moment(AtomicU64);

impl Moment {
    pub fn set(&self, at: Duration) {
        self.0.store(at.as_nanos() as u64, Relaxed);
    }

    pub fn clear(&self) {
        self.0.store(0, Relaxed);
    }

    pub fn get(&self) -> Option<Duration> {
        let nanos = self.0.load(Relaxed);
        (nanos != 0).then(|| Duration::from_nanos(nanos))
    }
}

pub struct Server {
    /// Never used twice in a process.
    pub id: u64,
    pub name: Arc<str>,
    pub location: Location,
    /// The DNS name that gave the address.
    pub host: Option<Arc<str>>,
    /// The port to probe, in place of the check's.
    pub check_port: Option<u16>,
    /// Its place among the pool's members.
    pub(super) slot: AtomicU32,
    /// When its latest slow start began.
    pub(super) ramp_start: Moment,
    pub(super) cut_at: Moment,
    pub(super) since: Since,
    pub(super) keeps_sessions: AtomicBool,
    pub(super) removed: AtomicBool,
    pub(super) circuit: OnceLock<Box<Circuit>>,
    pub(super) traffic: OnceLock<Box<Traffic>>,
    refused: AtomicBool,
    workers: u16,
}

impl Server {
    pub fn new(spec: &Spec, workers: usize) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            name: spec.name.clone(),
            location: spec.location.clone(),
            host: spec.host.clone(),
            check_port: spec.check_port,
            slot: AtomicU32::new(u32::MAX),
            ramp_start: Moment::default(),
            cut_at: Moment::default(),
            since: Since::default(),
            keeps_sessions: AtomicBool::new(false),
            removed: AtomicBool::new(false),
            circuit: OnceLock::new(),
            traffic: OnceLock::new(),
            refused: AtomicBool::new(false),
            workers: workers as u16,
        }
    }

    /// `None` for a Unix socket.
    pub fn address(&self, called_port: u16) -> Option<SocketAddr> {
        self.location.address(called_port)
    }

    /// Its address as it is listed.
    pub fn endpoint(&self) -> Address {
        self.location.endpoint()
    }

    /// Its address as an operator would write it.
    pub fn address_text(&self) -> String {
        self.location.to_string()
    }

    /// The host in its address, for TLS and probes to ask for.
    pub fn host_name(&self) -> Cow<'_, str> {
        match (&self.host, self.location.ip()) {
            (Some(name), _) => Cow::Borrowed(name),
            (None, Some(ip)) => ip.to_string().into(),
            (None, None) => "localhost".into(),
        }
    }

    /// Whether UDP sessions stay with it: it is usable, or only drained or of weight 0.
    pub fn keeps_sessions(&self) -> bool {
        self.keeps_sessions.load(Relaxed)
    }

    /// Connections made before this time end at it: the server left, or `on_unhealthy` closes.
    pub fn cut_at(&self) -> Option<Duration> {
        self.cut_at.get()
    }

    /// It has left, and its connections end at `at`. A cut that workers may not have carried out
    /// yet is not put off.
    pub fn set_deadline(&self, at: Duration) {
        let now = clock::now();
        let is_recent = |cut| cut <= now && now < cut + Duration::from_secs(1);
        let is_urgent = self.cut_at().is_some_and(is_recent);
        self.cut_at.set(if is_urgent { now } else { at });
    }

    pub(super) fn cancel_deadline(&self, now: Duration) {
        if self.cut_at().is_some_and(|at| at > now) {
            self.cut_at.clear();
        }
    }

    pub fn is_removed(&self) -> bool {
        self.removed.load(Relaxed)
    }

    /// Real traffic drew a port-unreachable, which the next probe might not.
    pub fn note_refused(&self) {
        self.refused.store(true, Relaxed);
    }

    /// Until this time, every `udp` probe counts as having drawn a port-unreachable. Zero ends that.
    pub fn refuse_until(&self, at: Duration) {
        if !at.is_zero() || self.traffic.get().is_some() {
            self.traffic().refused_until.set(at);
        }
    }

    pub fn take_refused(&self) -> bool {
        let until = self.traffic.get().and_then(|it| it.refused_until.get());
        self.refused.swap(false, Relaxed) || until.is_some_and(|at| clock::now() < at)
    }

    pub fn kernel_tally(&self) -> &Tally {
        &self.traffic().tallies[usize::from(self.workers)]
    }

    pub(super) fn circuit(&self) -> &Circuit {
        self.circuit.get_or_init(Box::default)
    }

    pub(super) fn traffic(&self) -> &Traffic {
        self.traffic.get_or_init(|| {
            Box::new(Traffic {
                load: Load::default(),
                refused_until: Moment::default(),
                tallies: (0..=self.workers).map(|_| Tally::default()).collect(),
            })
        })
    }

    pub(super) fn total(&self, counter: impl Fn(&Tally) -> &Counter) -> u64 {
        let tallies = self.traffic.get().into_iter().flat_map(|t| &t.tallies);
        tallies.map(|tally| counter(tally).get()).sum()
    }
}
