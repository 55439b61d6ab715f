//! What a scrape reports. Everything is read when asked, so what is gone is not exported.

mod exposition;
mod process;

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::{
    connection::Connection,
    response::{self, Gone, Response},
};
use crate::{
    breaker, clock, health,
    meter::{ListenerMeter, Rejection},
    pool::{ServerStatus, Status},
    runtime::{ListenerView, Vitals},
};
use exposition::{Exposition, Kind};

const TEXT_FORMAT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub async fn scrape(client: &Connection) -> Response {
    let (pools, listeners): (Vec<_>, Vec<_>) = {
        let (snapshot, now) = (client.snapshot(), clock::now());
        let pools = snapshot.pools.values();
        (
            pools
                .map(|pool| (pool.name.clone(), pool.status(now)))
                .collect(),
            snapshot.listeners.clone().into_iter().collect(),
        )
    };
    let vitals = client.handle.vitals.clone();
    response::streamed(TEXT_FORMAT, &client.slot, |writer| async move {
        let mut out = Exposition::new(writer);
        write_vitals(&mut out, &vitals).await?;
        process::write(&mut out);
        write_listeners(&mut out, &listeners).await?;
        write_requests(&mut out, &listeners).await?;
        write_pools(&mut out, &pools).await?;
        write_servers(&mut out, &pools).await?;
        out.finish().await
    })
    .await
}

async fn write_vitals(out: &mut Exposition, vitals: &Vitals) -> Result<(), Gone> {
    let help = "Always 1; the label gives the release.";
    out.family(Kind::Gauge, "evenkeel_build_info", help);
    out.sample(&[("version", env!("CARGO_PKG_VERSION"))], 1)
        .await?;

    let help = "Reloads of the configuration, by result.";
    out.family(Kind::Counter, "evenkeel_config_reloads_total", help);
    for (result, count) in [
        ("ok", &vitals.reloads_ok),
        ("error", &vitals.reloads_failed),
    ] {
        out.sample(&[("result", result)], count.load(Relaxed))
            .await?;
    }

    let help = "0 from a reload that failed until one succeeds, else 1.";
    out.family(Kind::Gauge, "evenkeel_config_last_reload_successful", help);
    out.sample(&[], (!vitals.last_reload_failed.load(Relaxed)).into())
        .await?;

    let help = "Access log lines that could not be written in time.";
    out.family(Kind::Counter, "evenkeel_access_log_dropped_total", help);
    out.sample(&[], vitals.access_log_dropped.load(Relaxed))
        .await
}

async fn write_listeners(out: &mut Exposition, all: &[(String, ListenerView)]) -> Result<(), Gone> {
    let help = "Client connections or UDP sessions open now.";
    out.family(Kind::Gauge, "evenkeel_listener_connections", help);
    for (name, view) in all {
        let open = view.meter.total(|tally| &tally.connections);
        out.sample(&[("listener", name)], open).await?;
    }

    let help = "Client connections or UDP sessions accepted.";
    out.family(Kind::Counter, "evenkeel_listener_accepted_total", help);
    for (name, view) in all {
        let accepted = view.meter.total(|tally| &tally.accepted);
        out.sample(&[("listener", name)], accepted).await?;
    }

    let help = "Connections or datagrams turned away, by reason.";
    out.family(Kind::Counter, "evenkeel_listener_rejected_total", help);
    for (name, view) in all {
        for reason in Rejection::ALL {
            let count = view.meter.total(|tally| &tally.rejected[reason as usize]);
            out.sample(&[("listener", name), ("reason", reason.name())], count)
                .await?;
        }
    }

    let help = "Bytes in from clients and out to them.";
    out.family(Kind::Counter, "evenkeel_listener_bytes_total", help);
    for (name, view) in all {
        for (direction, bytes) in directions(&view.meter) {
            out.sample(&[("listener", name), ("direction", direction)], bytes)
                .await?;
        }
    }

    let name = "evenkeel_certificate_expiry_timestamp_seconds";
    out.family(Kind::Gauge, name, "When a listener's certificate expires.");
    for (name, view) in all {
        for (file, expiry) in &view.expiries {
            let (file, expiry) = (file.to_string_lossy(), (*expiry).try_into().unwrap_or(0));
            out.sample(&[("listener", name), ("file", &file)], expiry)
                .await?;
        }
    }
    Ok(())
}

fn directions(meter: &ListenerMeter) -> [(&'static str, u64); 2] {
    [
        ("in", meter.total(|tally| &tally.bytes_in)),
        ("out", meter.total(|tally| &tally.bytes_out)),
    ]
}

async fn write_requests(out: &mut Exposition, all: &[(String, ListenerView)]) -> Result<(), Gone> {
    let mut readings = Vec::new();
    for (listener, view) in all {
        let by_pool = view.meter.requests().into_iter();
        readings.extend(by_pool.map(|(pool, requests)| (listener, pool, requests)));
    }

    let help = "HTTP requests, by status.";
    out.family(Kind::Counter, "evenkeel_http_requests_total", help);
    for (listener, pool, requests) in &readings {
        for (status, &count) in &requests.statuses {
            let code = status.to_string();
            out.sample(
                &[("listener", listener), ("pool", pool), ("code", &code)],
                count,
            )
            .await?;
        }
    }

    let help = "Time taken to respond to HTTP requests.";
    out.family(
        Kind::Histogram,
        "evenkeel_http_request_duration_seconds",
        help,
    );
    for (listener, pool, requests) in &readings {
        out.histogram(
            &[("listener", listener), ("pool", pool)],
            &requests.durations,
        )
        .await?;
    }
    Ok(())
}

async fn write_pools(out: &mut Exposition, pools: &[(Arc<str>, Status)]) -> Result<(), Gone> {
    let help = "1 while no server is healthy and the unhealthy ones get traffic.";
    out.family(Kind::Gauge, "evenkeel_pool_fail_open", help);
    for (pool, status) in pools {
        out.sample(&[("pool", pool)], status.fail_open.into())
            .await?;
    }

    let help = "Time taken by probes.";
    out.family(Kind::Histogram, "evenkeel_check_duration_seconds", help);
    for (pool, status) in pools {
        out.histogram(&[("pool", pool)], &status.probe_times)
            .await?;
    }
    Ok(())
}

/// A family with one series for each server.
type PerServer = (Kind, &'static str, &'static str, fn(&ServerStatus) -> u64);

const PER_SERVER: [PerServer; 5] = [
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
];

fn labels<'a>(pool: &'a str, status: &'a ServerStatus) -> [(&'static str, &'a str); 2] {
    [("pool", pool), ("server", &status.server.name)]
}

async fn write_servers(out: &mut Exposition, pools: &[(Arc<str>, Status)]) -> Result<(), Gone> {
    let mut servers = Vec::with_capacity(pools.iter().map(|(_, s)| s.servers.len()).sum());
    for (pool, status) in pools {
        servers.extend(status.servers.iter().map(|server| (pool, server)));
    }

    let help = "1 for the server's current health, 0 for the other states.";
    out.family(Kind::Gauge, "evenkeel_server_health", help);
    for &(pool, status) in &servers {
        let states =
            health::State::ALL.map(|state| (state.name(), (status.health == state).into()));
        out.samples(&labels(pool, status), "state", states).await?;
    }

    let help = "1 for the current state of the server's circuit, 0 for the others.";
    out.family(Kind::Gauge, "evenkeel_server_circuit", help);
    for &(pool, status) in &servers {
        let Some(circuit) = status.circuit else {
            continue;
        };
        let states = breaker::State::ALL.map(|state| (state.name(), (circuit == state).into()));
        out.samples(&labels(pool, status), "state", states).await?;
    }

    let help = "Probes of the server, by result.";
    out.family(Kind::Counter, "evenkeel_server_checks_total", help);
    for &(pool, status) in &servers {
        let results = [("pass", status.passes), ("fail", status.failures)];
        out.samples(&labels(pool, status), "result", results)
            .await?;
    }

    for (kind, name, help, value) in PER_SERVER {
        out.family(kind, name, help);
        for &(pool, status) in &servers {
            out.sample(&labels(pool, status), value(status)).await?;
        }
    }
    Ok(())
}
