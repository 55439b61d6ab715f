//! A listener's limits on each client, and whom they refused.

use serde_json::{Value, json};

use crate::{
    clock,
    config::Listener,
    limit::{ClientLimits, PER_CLIENT, Refusals, rate_limit_name},
};

pub fn describe(config: &Listener, limits: &ClientLimits) -> Value {
    let connections = limits.connections.iter().map(|counts| {
        let limit = json!({
            "name": PER_CLIENT,
            "by": "source_ip",
            "connections": config.max_connections_per_client,
        });
        with_refusals(limit, &counts.refusals)
    });
    let rates = limits.rate_limiters().map(|(route, limiter)| {
        let limit = json!({
            "name": rate_limit_name(route),
            "by": limiter.config.by.to_string(),
            "rate": limiter.config.rate,
            "per_seconds": limiter.config.per.as_secs_f64(),
            "burst": limiter.config.burst,
            "uncounted": limiter.uncounted(),
        });
        with_refusals(limit, &limiter.refusals)
    });
    connections.chain(rates).collect()
}

fn with_refusals(mut limit: Value, refusals: &Refusals) -> Value {
    let (record, now) = (refusals.read(), clock::now());
    let clients = record.clients.iter().map(|client| {
        json!({
            "address": client.address,
            "refused": client.count,
            "age_seconds": now.saturating_sub(client.last).as_millis() as f64 / 1e3,
        })
    });
    limit["refused"] = record.total.into();
    limit["refused_clients"] = clients.collect();
    limit
}
