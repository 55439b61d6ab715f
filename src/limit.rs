//! Limits on each client, which hold across workers: `rate_limit` and
//! `max_connections_per_client`.

mod client;
mod connections;
mod rate;
mod refusals;
#[cfg(test)]
mod tests;

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

pub use {
    connections::{ConnectionCounts, ConnectionPermit},
    rate::RateLimiter,
    refusals::Refusals,
};

use crate::config::{Listener, RateLimit, Route};

pub const PER_CLIENT: &str = "max_connections_per_client";

/// The path of a rate limit's key within its listener, which names it in the log and the API.
pub fn rate_limit_name(route: Option<usize>) -> String {
    match route {
        Some(index) => format!("routes[{index}].rate_limit"),
        None => "rate_limit".into(),
    }
}

/// The limits of one listener and its routes.
pub struct ClientLimits {
    pub connections: Option<Arc<ConnectionCounts>>,
    pub listener: Option<Arc<RateLimiter>>,
    /// By route.
    routes: Vec<Option<Arc<RateLimiter>>>,
    config: Arc<Listener>,
}

impl ClientLimits {
    /// A rate limit that `old` had too keeps its counts, even if its route has moved.
    pub fn new(config: &Arc<Listener>, old: Option<&Self>) -> Self {
        let old = old.filter(|old| old.config.protocol.is_http() == config.protocol.is_http());
        let mut known = HashMap::<_, VecDeque<_>>::new();
        for (route, limiter) in old.into_iter().flat_map(Self::rate_limiters) {
            let route = old.zip(route).map(|(old, index)| &old.config.routes[index]);
            let same = known.entry(identity(route, &limiter.config)).or_default();
            same.push_back(limiter.clone());
        }
        let mut limiter = |route: Option<&Route>, limit: &Option<RateLimit>| {
            let limit = limit.as_ref()?;
            let kept = (known.get_mut(&identity(route, limit))).and_then(VecDeque::pop_front);
            Some(kept.unwrap_or_else(|| Arc::new(RateLimiter::new(limit.clone()))))
        };
        let counts = || (old.and_then(|old| old.connections.clone())).unwrap_or_default();
        Self {
            connections: config.max_connections_per_client.map(|_| counts()),
            listener: limiter(None, &config.rate_limit),
            routes: (config.routes.iter())
                .map(|route| limiter(Some(route), &route.rate_limit))
                .collect(),
            config: config.clone(),
        }
    }

    pub fn route(&self, index: usize) -> Option<&RateLimiter> {
        self.routes.get(index)?.as_deref()
    }

    /// Each with its route, or with none if it is the listener's.
    pub fn rate_limiters(&self) -> impl Iterator<Item = (Option<usize>, &Arc<RateLimiter>)> {
        let routes = self.routes.iter().enumerate();
        let routes = routes.filter_map(|(index, limiter)| Some((Some(index), limiter.as_ref()?)));
        (self.listener.iter().map(|limiter| (None, limiter))).chain(routes)
    }
}

/// A route has no name, so it is known by the traffic that it matches.
fn identity(route: Option<&Route>, limit: &RateLimit) -> String {
    let matches = route.map(|route| (&route.hosts, &route.path, &route.conditions));
    format!("{matches:?} {limit:?}")
}
