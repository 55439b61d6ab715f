//! The series of pools and their servers.

use std::{collections::HashMap, sync::Arc};

use super::exposition::{Exposition, Kind, Labels};
use crate::{
    admin::{listeners::pools_of, response::Gone},
    breaker, clock,
    config::Role,
    health,
    pool::{Responses, ServerStatus, Status},
    runtime::Snapshot,
};

/// A pool at the start of the scrape.
pub struct Reading {
    name: Arc<str>,
    status: Status,
    listeners: u64,
    has_role: bool,
    has_queue: bool,
}

pub fn read(snapshot: &Snapshot) -> Vec<Reading> {
    let (now, mut listeners) = (clock::now(), HashMap::<&str, u64>::new());
    for pool in snapshot
        .config
        .listeners
        .values()
        .flat_map(|it| pools_of(it))
    {
        *listeners.entry(pool).or_default() += 1;
    }
    let pools = snapshot.pools.iter();
    pools
        .map(|(name, pool)| Reading {
            name: pool.name.clone(),
            status: pool.status(now),
            has_role: pool.settings().config.role() != Role::Any,
            has_queue: pool.settings().config.queue.is_some(),
            listeners: listeners.get(name.as_str()).copied().unwrap_or(0),
        })
        .collect()
}

pub async fn write(out: &mut Exposition, pools: &[Reading]) -> Result<(), Gone> {
    write_pools(out, pools).await?;
    write_queues(out, pools).await?;
    write_servers(out, pools).await
}

/// A family with one series for each pool.
type PerPool = (&'static str, &'static str, fn(&Reading) -> u64);

const PER_POOL: [PerPool; 4] = [
    (
        "evenkeel_pool_usable_servers",
        "Servers that could take new traffic; 0 while the pool refuses or queues everyone.",
        |pool| pool.status.usable as u64,
    ),
    (
        "evenkeel_pool_listeners",
        "Listeners that can send traffic to the pool.",
        |pool| pool.listeners,
    ),
    (
        "evenkeel_pool_fail_open",
        "1 while no server is healthy and the unhealthy ones get traffic.",
        |pool| pool.status.fail_open.into(),
    ),
    (
        "evenkeel_pool_queued",
        "Requests and connections that wait for a server.",
        |pool| pool.status.queue.queued,
    ),
];

/// Counters of the pools that have a queue.
const PER_QUEUE: [PerPool; 2] = [
    (
        "evenkeel_pool_queue_timeouts_total",
        "Requests and connections refused after the queue's timeout.",
        |pool| pool.status.queue.timeouts,
    ),
    (
        "evenkeel_pool_queue_overflows_total",
        "Requests and connections refused because the queue was at its size.",
        |pool| pool.status.queue.overflows,
    ),
];

async fn write_queues(out: &mut Exposition, pools: &[Reading]) -> Result<(), Gone> {
    let pools = Vec::from_iter(pools.iter().filter(|pool| pool.has_queue));
    for (name, help, value) in PER_QUEUE {
        out.family(Kind::Counter, name, help);
        for pool in &pools {
            out.sample(&[("pool", &pool.name)], value(pool)).await?;
        }
    }
    let help = "Time in the queue, of those that got a server.";
    out.family(Kind::Summary, "evenkeel_pool_queue_wait_seconds", help);
    for pool in pools {
        let (labels, queue) = (Labels::new(&[("pool", &pool.name)]), &pool.status.queue);
        out.summary(&labels, queue.waited_micros, queue.served)
            .await?;
    }
    Ok(())
}

async fn write_pools(out: &mut Exposition, pools: &[Reading]) -> Result<(), Gone> {
    for (name, help, value) in PER_POOL {
        out.family(Kind::Gauge, name, help);
        for pool in pools {
            out.sample(&[("pool", &pool.name)], value(pool)).await?;
        }
    }

    let help = "Servers whose latest probe found a primary, in a pool that takes one.";
    out.family(Kind::Gauge, "evenkeel_pool_primaries", help);
    for pool in pools {
        if let Some(count) = pool.status.primaries {
            out.sample(&[("pool", &pool.name)], count as u64).await?;
        }
    }

    let help = "1 while the server is unhealthy only because it has the other role.";
    out.family(Kind::Gauge, "evenkeel_server_other_role", help);
    for pool in pools.iter().filter(|pool| pool.has_role) {
        for status in &pool.status.servers {
            let labels = [("pool", &*pool.name), ("server", &status.server.name)];
            out.sample(&labels, status.has_other_role.into()).await?;
        }
    }

    let help = "Time taken by probes.";
    out.family(Kind::Histogram, "evenkeel_check_duration_seconds", help);
    for pool in pools {
        out.histogram(&[("pool", &pool.name)], &pool.status.probe_times)
            .await?;
    }
    Ok(())
}

/// A family with one series for each server.
type PerServer = (Kind, &'static str, &'static str, fn(&ServerStatus) -> u64);

const PER_SERVER: [PerServer; 6] = [
    (
        Kind::Counter,
        "evenkeel_server_health_changes_total",
        "Changes of the server's health.",
        |server| server.health_changes,
    ),
    (
        Kind::Counter,
        "evenkeel_server_selected_total",
        "Times the server was chosen for a connection, session or request.",
        |server| server.selected,
    ),
    (
        Kind::Counter,
        "evenkeel_server_errors_total",
        "Attempts on the server that ended in a timeout or a network error.",
        |server| server.errors,
    ),
    (
        Kind::Gauge,
        "evenkeel_server_active",
        "Connections, sessions or requests in flight on the server.",
        |server| server.active,
    ),
    (
        Kind::Gauge,
        "evenkeel_server_weight",
        "The server's weight.",
        |server| server.weight.into(),
    ),
    (
        Kind::Gauge,
        "evenkeel_server_drained",
        "1 while the server is drained.",
        |server| server.drained.into(),
    ),
];

async fn write_servers(out: &mut Exposition, pools: &[Reading]) -> Result<(), Gone> {
    let mut servers = Vec::with_capacity(pools.iter().map(|pool| pool.status.servers.len()).sum());
    for pool in pools {
        for status in &pool.status.servers {
            let labels = [("pool", &*pool.name), ("server", &status.server.name)];
            servers.push((Labels::new(&labels), status));
        }
    }

    let help = "1 for the server's current health, 0 for the other states.";
    out.family(Kind::Gauge, "evenkeel_server_health", help);
    for (labels, status) in &servers {
        let states =
            health::State::ALL.map(|state| (state.name(), (status.health == state).into()));
        out.samples(labels, "state", states).await?;
    }

    let help = "1 for the current state of the server's circuit, 0 for the others.";
    out.family(Kind::Gauge, "evenkeel_server_circuit", help);
    for (labels, status) in &servers {
        let Some(circuit) = status.circuit else {
            continue;
        };
        let states = breaker::State::ALL.map(|state| (state.name(), (circuit == state).into()));
        out.samples(labels, "state", states).await?;
    }

    let help = "Probes of the server, by result.";
    out.family(Kind::Counter, "evenkeel_server_checks_total", help);
    for (labels, status) in &servers {
        let results = [("pass", status.passes), ("fail", status.failures)];
        out.samples(labels, "result", results).await?;
    }

    let help = "HTTP responses from the server, by class of status.";
    out.family(Kind::Counter, "evenkeel_server_responses_total", help);
    for (labels, status) in &servers {
        let Some(responses) = &status.responses else {
            continue;
        };
        let classes = Responses::CLASSES.into_iter().zip(responses.by_class);
        out.samples(labels, "class", classes.filter(|&(_, count)| count > 0))
            .await?;
    }

    let help = "Time that the server took to send its response headers.";
    out.family(Kind::Summary, "evenkeel_server_response_seconds", help);
    for (labels, status) in &servers {
        let responses = status.responses.as_ref();
        let (micros, count) = responses.map_or((0, 0), |all| (all.micros, all.count()));
        out.summary(labels, micros, count).await?;
    }

    for (kind, name, help, value) in PER_SERVER {
        out.family(kind, name, help);
        for (labels, status) in &servers {
            out.labelled(labels, value(status)).await?;
        }
    }
    Ok(())
}
