//! Chooses a server from a table, within the limits and the circuits.

use std::{
    net::IpAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::{
    refusal::Refusal,
    server::Server,
    table::{Table, Tier},
};
use crate::{
    balance::{self, Candidates, Cursor},
    breaker::Permit,
    config::{self, HashKey, Strategy},
};

/// What a pick depends on.
#[derive(Clone, Copy)]
pub struct Ask<'a> {
    pub client: IpAddr,
    /// The request's hash key, where that is not the client's address.
    pub key: Option<u64>,
    /// The sticky key of the server that a cookie names, or that the client has logged in on.
    pub cookie: Option<u64>,
    /// Ids of the servers that have failed this client already.
    pub tried: &'a [u64],
    /// Counts as load even where nothing reads that yet: a connection may outlive the settings.
    pub lasting: bool,
    pub now: Duration,
}

pub(super) struct Choice<'a> {
    pub server: &'a Arc<Server>,
    pub permit: Option<Permit>,
    /// Whether the server's load now includes it.
    pub counted: bool,
}

/// `cursors` are the caller's own, and grow to one for each tier.
#[inline]
pub(super) fn choose<'a>(
    table: &'a Table,
    cursors: &mut Vec<Cursor>,
    worker: usize,
    ask: Ask<'_>,
) -> Result<Choice<'a>, Refusal> {
    let config = &table.settings.config;
    let key = match (config.strategy, &config.hash_key) {
        (Strategy::Hash, HashKey::SourceIp) => Some(balance::ip_key(ask.client)),
        _ => ask.key,
    };
    let counted = ask.lasting
        || config.max_connections.is_some()
        || matches!(
            config.strategy,
            Strategy::LeastConnections | Strategy::LeastLatency
        );
    for (rank, tier) in table.tiers.iter().enumerate() {
        if cursors.len() == rank {
            cursors.push(Cursor::new(fastrand::u64(..), worker));
        }
        let mut admission = Admission {
            tier,
            config,
            ask,
            counted,
            permit: None,
            full: false,
        };
        let place = ask
            .cookie
            .and_then(|stuck| tier.places().get(&stuck).copied());
        let place = place.filter(|&place| admission.admit(place));
        match place.or_else(|| tier.plan.pick(&mut cursors[rank], key, &mut admission)) {
            Some(place) => {
                let (server, permit) = (&tier.servers[place], admission.permit);
                return Ok(Choice {
                    server,
                    permit,
                    counted,
                });
            }
            // Load alone never spills to a standby.
            None if admission.full => return Err(Refusal::Full),
            None => {}
        }
    }
    Err(Refusal::NoServer)
}

/// Tells a strategy about a tier's servers, and takes the one that it settles on.
struct Admission<'a> {
    tier: &'a Tier,
    config: &'a config::Pool,
    ask: Ask<'a>,
    counted: bool,
    permit: Option<Permit>,
    /// Whether some server was passed over for its load alone.
    full: bool,
}

impl Candidates for Admission<'_> {
    fn load(&self, place: usize) -> u32 {
        let traffic = self.tier.servers[place].traffic.get();
        traffic.map_or(0, |traffic| traffic.load.active.load(Relaxed))
    }

    fn latency(&self, place: usize) -> Duration {
        self.tier.servers[place]
            .traffic()
            .load
            .latency
            .get(self.ask.now)
    }

    fn ramp(&self, place: usize) -> f32 {
        let Some(slow_start) = self.config.slow_start else {
            return 1.0;
        };
        let since = self.tier.servers[place].ramp_start.get();
        since.map_or(1.0, |since| {
            balance::ramp(self.ask.now.saturating_sub(since), slow_start)
        })
    }

    fn admit(&mut self, place: usize) -> bool {
        let server = &self.tier.servers[place];
        if self.ask.tried.contains(&server.id) {
            return false;
        }
        let (active, now) = (&server.traffic().load.active, self.ask.now);
        let mut limit = self.config.max_connections.unwrap_or(u32::MAX);
        if self.config.queue.is_some() {
            // Only where clients can wait, since these counts lag.
            limit = u64::from(limit).saturating_sub(server.in_old_processes()) as u32;
        }
        let below_limit = |count| (count < limit).then(|| count + 1);
        let breaker = self.config.breaker.as_ref();
        if self.counted && active.fetch_update(Relaxed, Relaxed, below_limit).is_err() {
            self.full |= breaker.is_none_or(|b| server.circuit().refuses_until(b, now).is_none());
            return false;
        }
        if let Some(breaker) = breaker {
            self.permit = server.circuit().acquire(breaker, now);
            if self.permit.is_none() {
                if self.counted {
                    active.fetch_sub(1, Relaxed);
                }
                return false;
            }
        }
        true
    }
}
