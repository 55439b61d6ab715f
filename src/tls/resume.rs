//! Session resumption. The keys belong to the process and an upgrade hands them over, so sessions
//! outlive both a reload and an upgrade.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use arc_swap::ArcSwap;
use aws_lc_rs::digest::{Context, SHA256};
use rustls::{
    pki_types::CertificateDer,
    server::{ProducesTickets, ServerSessionMemoryCache, StoresServerSessions},
};

use super::ticket_keys::{KEY_PERIOD, SavedKeys, TicketKeys};
use crate::clock;

/// Sessions kept for TLS 1.2 clients that take no tickets.
const CACHED: usize = 4096;

/// Resuming skips the check of a client's certificate, and earns a fresh ticket. Sessions therefore
/// end with the period they began in, or an expired certificate could be used for ever.
const VERIFIED_PERIOD_SECONDS: u64 = 3600;
/// The fresh ticket is sealed when the handshake ends, which is up to the client. Nothing resumes
/// this close to a period's end, or a slow handshake would carry its session into the next.
const CLOSING_SECONDS: u64 = 120;

static KEYS: LazyLock<ArcSwap<TicketKeys>> =
    LazyLock::new(|| ArcSwap::from_pointee(TicketKeys::new(clock::now())));
static CACHE: LazyLock<Arc<ServerSessionMemoryCache>> =
    LazyLock::new(|| ServerSessionMemoryCache::new(CACHED));

fn current_keys(now: Duration) -> Arc<TicketKeys> {
    if KEYS.load().is_due(now) {
        KEYS.rcu(|keys| keys.rotated(now));
    }
    KEYS.load_full()
}

/// With the current key even if nothing has used it, since this process goes on sealing meanwhile.
pub fn save_ticket_keys() -> SavedKeys {
    current_keys(clock::now()).save()
}

pub fn restore_ticket_keys(saved: SavedKeys) {
    KEYS.store(Arc::new(saved.into()));
}

/// Seals each session with the rules its client was admitted under, and opens no other.
#[derive(Debug)]
pub struct Sessions {
    rules: [u8; 32],
    verified: bool,
}

impl Sessions {
    pub fn new(client_cas: &[CertificateDer<'_>], required: bool) -> Self {
        let mut digest = Context::new(&SHA256);
        digest.update(&[u8::from(required)]);
        client_cas.iter().for_each(|ca| digest.update(ca));
        let mut rules = [0; 32];
        rules.copy_from_slice(digest.finish().as_ref());
        Self {
            rules,
            verified: !client_cas.is_empty(),
        }
    }

    /// Sessions with no client certificate have no period, so they never expire by it.
    fn seconds(&self) -> u64 {
        match self.verified {
            true => KEYS.load().age(clock::now()).as_secs(),
            false => 0,
        }
    }
}

/// The period whose sessions may resume at this time.
pub fn resumable_period(seconds: u64) -> Option<u64> {
    (seconds % VERIFIED_PERIOD_SECONDS < VERIFIED_PERIOD_SECONDS - CLOSING_SECONDS)
        .then_some(seconds / VERIFIED_PERIOD_SECONDS)
}

impl ProducesTickets for Sessions {
    fn enabled(&self) -> bool {
        true
    }

    fn lifetime(&self) -> u32 {
        match self.verified {
            true => VERIFIED_PERIOD_SECONDS as u32,
            false => 2 * KEY_PERIOD.as_secs() as u32,
        }
    }

    fn encrypt(&self, session: &[u8]) -> Option<Vec<u8>> {
        let period = self.seconds() / VERIFIED_PERIOD_SECONDS;
        let plain = [&self.rules[..], &period.to_be_bytes(), session].concat();
        let now = clock::now();
        current_keys(now).seal(plain, now)
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        let now = clock::now();
        let plain = current_keys(now).open(ticket, now)?;
        let rest = plain.strip_prefix(&self.rules)?;
        let period = resumable_period(self.seconds())?;
        Some(rest.strip_prefix(&period.to_be_bytes())?.to_vec())
    }
}

/// The cache holds tickets, which gives its sessions the same rules and the same lifetime.
impl StoresServerSessions for Sessions {
    fn put(&self, id: Vec<u8>, session: Vec<u8>) -> bool {
        let ticket = self.encrypt(&session);
        ticket.is_some_and(|ticket| CACHE.put(id, ticket))
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.decrypt(&CACHE.get(id)?)
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.decrypt(&CACHE.take(id)?)
    }

    fn can_cache(&self) -> bool {
        true
    }
}
