//! Counters that each worker writes alone and a scrape adds up.

use std::{
    collections::{BTreeMap, HashSet},
    sync::{
        Arc, Mutex, MutexGuard, OnceLock, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

/// Takes a lock even after a panic under it, which must end one connection and no more.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A count with one writer, so adding needs no locked instruction.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    pub fn sub(&self, amount: u64) {
        self.add(amount.wrapping_neg());
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Upper bounds of a histogram's buckets, in microseconds. One more bucket holds the rest.
pub const BUCKETS: [u64; 14] = [
    500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 10_000_000, 60_000_000,
];

/// Durations by bucket, with one writer at a time.
#[derive(Default)]
pub struct Histogram {
    buckets: [Counter; BUCKETS.len() + 1],
    micros: Counter,
}

impl Histogram {
    pub fn observe(&self, took: Duration) {
        let micros = took.as_micros() as u64;
        let bucket = BUCKETS.iter().take_while(|&&bound| micros > bound).count();
        self.buckets[bucket].add(1);
        self.micros.add(micros);
    }

    pub fn add_to(&self, total: &mut HistogramReading) {
        for (sum, bucket) in total.buckets.iter_mut().zip(&self.buckets) {
            *sum += bucket.get();
        }
        total.micros += self.micros.get();
    }
}

/// A reading of a [`Histogram`]. The buckets are not cumulative.
#[derive(Clone, Default)]
pub struct HistogramReading {
    pub buckets: [u64; BUCKETS.len() + 1],
    pub micros: u64,
}

/// Why a listener turned a connection or a datagram away.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rejection {
    Denied,
    MaxConnections,
    Rate,
    PerClient,
    RateLimit,
    Resources,
    ProxyProtocol,
    Tls,
    Timeout,
    NoRoute,
    NoServer,
}

impl Rejection {
    pub const ALL: [Self; 11] = [
        Self::Denied,
        Self::MaxConnections,
        Self::Rate,
        Self::PerClient,
        Self::RateLimit,
        Self::Resources,
        Self::ProxyProtocol,
        Self::Tls,
        Self::Timeout,
        Self::NoRoute,
        Self::NoServer,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Denied => "denied",
            Self::MaxConnections => "max_connections",
            Self::Rate => "rate",
            Self::PerClient => "max_connections_per_client",
            Self::RateLimit => "rate_limit",
            Self::Resources => "resources",
            Self::ProxyProtocol => "proxy_protocol",
            Self::Tls => "tls",
            Self::Timeout => "timeout",
            Self::NoRoute => "no_route",
            Self::NoServer => "no_server",
        }
    }
}

/// One writer's counts for one listener, on cache lines of their own.
#[derive(Default)]
#[repr(align(128))]
pub struct ListenerTally {
    pub connections: Counter,
    pub accepted: Counter,
    /// Those of `accepted` that are QUIC connections.
    pub quic_accepted: Counter,
    pub quic_retries: Counter,
    pub bytes_in: Counter,
    pub bytes_out: Counter,
    /// Indexed by [`Rejection`].
    pub rejected: [Counter; Rejection::ALL.len()],
    pub compression: CompressionTally,
}

#[derive(Default)]
pub struct CompressionTally {
    /// Indexed by coding.
    pub responses: [Counter; 2],
    pub skipped: Counter,
    pub bytes_in: Counter,
    pub bytes_out: Counter,
}

/// One worker's counts for the requests that one listener sent to one pool.
#[derive(Default)]
#[repr(align(128))]
pub struct RequestTally {
    /// By hundreds, each made when first seen.
    statuses: [OnceLock<Box<[Counter; 100]>>; 10],
    durations: Histogram,
}

impl RequestTally {
    pub fn count(&self, status: u16, took: Duration) {
        let status = usize::from(status);
        let hundred = self.statuses[status / 100 % 10]
            .get_or_init(|| Box::new(std::array::from_fn(|_| Counter::default())));
        hundred[status % 100].add(1);
        self.durations.observe(took);
    }
}

/// A reading of a listener's requests to one pool.
#[derive(Default)]
pub struct Requests {
    pub statuses: BTreeMap<u16, u64>,
    pub durations: HistogramReading,
}

/// A listener's counts. They outlive reloads for as long as its name does.
pub struct ListenerMeter {
    /// One for each worker, and a last one for what the kernel forwards.
    tallies: Box<[ListenerTally]>,
    requests: Mutex<RequestTallies>,
    in_old_processes: AtomicU64,
}

#[derive(Default)]
struct RequestTallies {
    pools: HashSet<String>,
    by_pool_and_worker: BTreeMap<(String, usize), Arc<RequestTally>>,
}

impl ListenerMeter {
    pub fn new(workers: usize) -> Self {
        Self {
            tallies: (0..=workers).map(|_| ListenerTally::default()).collect(),
            requests: Mutex::default(),
            in_old_processes: AtomicU64::new(0),
        }
    }

    pub fn worker(&self, worker: usize) -> &ListenerTally {
        &self.tallies[worker]
    }

    pub fn kernel(&self) -> &ListenerTally {
        &self.tallies[self.tallies.len() - 1]
    }

    pub fn total(&self, counter: impl Fn(&ListenerTally) -> &Counter) -> u64 {
        self.tallies.iter().map(|tally| counter(tally).get()).sum()
    }

    /// Connections and sessions, also those that processes from before an upgrade still hold.
    pub fn open(&self) -> u64 {
        self.total(|tally| &tally.connections) + self.in_old_processes.load(Relaxed)
    }

    /// Those that this process's workers hold.
    pub fn open_in_workers(&self) -> u64 {
        let workers = self.tallies.iter().rev().skip(1);
        workers.map(|tally| tally.connections.get()).sum()
    }

    pub fn set_in_old_processes(&self, count: u64) {
        self.in_old_processes.store(count, Relaxed);
    }

    pub fn request_tally(&self, pool: &str, worker: usize) -> Arc<RequestTally> {
        let mut requests = lock(&self.requests);
        if !pool.is_empty() && !requests.pools.contains(pool) {
            // A request that outlives its pool must not bring the pool's series back.
            return Arc::default();
        }
        let tally = requests.by_pool_and_worker.entry((pool.into(), worker));
        tally.or_default().clone()
    }

    /// Counts requests to these pools, and forgets any others.
    pub fn set_pools(&self, pools: HashSet<String>) {
        let mut requests = lock(&self.requests);
        let tallies = &mut requests.by_pool_and_worker;
        tallies.retain(|(pool, _), _| pool.is_empty() || pools.contains(pool));
        requests.pools = pools;
    }

    /// By pool; the empty name stands for requests for which none was chosen.
    pub fn requests(&self) -> BTreeMap<String, Requests> {
        let tallies = lock(&self.requests).by_pool_and_worker.clone();
        let mut totals = BTreeMap::<String, Requests>::new();
        for ((pool, _), tally) in tallies {
            let total = totals.entry(pool).or_default();
            tally.durations.add_to(&mut total.durations);
            for (hundred, counters) in (0..).zip(&tally.statuses) {
                for (rest, counter) in (0..).zip(counters.get().into_iter().flat_map(|c| c.iter()))
                {
                    if counter.get() > 0 {
                        *total.statuses.entry(hundred * 100 + rest).or_default() += counter.get();
                    }
                }
            }
        }
        totals
    }
}

#[cfg(test)]
mod tests;
