//! What a scrape reports. Everything is read when asked, so what is gone is not exported.

mod acme;
mod compression;
mod exposition;
mod limits;
mod pools;
mod process;

use std::sync::atomic::Ordering::Relaxed;

use super::{
    connection::Connection,
    response::{self, Gone, Response},
    splits::{self, Share},
};
use crate::{
    meter::{ListenerMeter, Rejection},
    runtime::{ListenerView, Snapshot, Vitals},
};
use exposition::{Exposition, Kind};

const TEXT_FORMAT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub async fn scrape(client: &Connection) -> Response {
    let (pools, mut listeners): (_, Vec<_>) = {
        let snapshot = client.snapshot();
        (
            pools::read(&snapshot),
            snapshot.listeners.clone().into_iter().collect(),
        )
    };
    let shares = read_shares(&client.snapshot());
    let vitals = client.handle.vitals.clone();
    acme::add_expiries(&mut listeners, &vitals.acme);
    response::streamed(TEXT_FORMAT, &client.slot, |writer| async move {
        let mut out = Exposition::new(writer);
        write_vitals(&mut out, &vitals).await?;
        acme::write(&mut out, &vitals.acme).await?;
        process::write(&mut out);
        write_listeners(&mut out, &listeners).await?;
        write_requests(&mut out, &listeners).await?;
        limits::write(&mut out, &listeners).await?;
        compression::write(&mut out, &listeners).await?;
        write_shares(&mut out, &shares).await?;
        pools::write(&mut out, &pools).await?;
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

    let help = "0 while the nftables rules lack a change that nft failed to apply, else 1.";
    out.family(Kind::Gauge, "evenkeel_kernel_rules_in_sync", help);
    out.sample(&[], (!vitals.kernel_out_of_sync.load(Relaxed)).into())
        .await?;

    let help = "0 while the state file cannot be written, else 1.";
    out.family(Kind::Gauge, "evenkeel_state_file_in_sync", help);
    let in_sync = vitals.state_file_error.load().is_none();
    out.sample(&[], in_sync.into()).await?;

    let help = "Access log lines that could not be written in time.";
    out.family(Kind::Counter, "evenkeel_access_log_dropped_total", help);
    out.sample(&[], vitals.access_log_dropped.load(Relaxed))
        .await
}

async fn write_listeners(out: &mut Exposition, all: &[(String, ListenerView)]) -> Result<(), Gone> {
    let help = "Client connections or UDP sessions open now.";
    out.family(Kind::Gauge, "evenkeel_listener_connections", help);
    for (name, view) in all {
        let open = view.meter.open();
        out.sample(&[("listener", name)], open).await?;
    }

    let help = "Client connections or UDP sessions accepted.";
    out.family(Kind::Counter, "evenkeel_listener_accepted_total", help);
    for (name, view) in all {
        let accepted = view.meter.total(|tally| &tally.accepted);
        out.sample(&[("listener", name)], accepted).await?;
    }

    let with_http3 = || all.iter().filter(|(_, view)| view.has_http3);
    let help = "QUIC connections among those accepted.";
    out.family(Kind::Counter, "evenkeel_listener_quic_accepted_total", help);
    for (name, view) in with_http3() {
        let accepted = view.meter.total(|tally| &tally.quic_accepted);
        out.sample(&[("listener", name)], accepted).await?;
    }

    let help = "Retry packets, which ask a QUIC client to prove its address.";
    out.family(Kind::Counter, "evenkeel_listener_quic_retries_total", help);
    for (name, view) in with_http3() {
        let retries = view.meter.total(|tally| &tally.quic_retries);
        out.sample(&[("listener", name)], retries).await?;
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

fn read_shares(snapshot: &Snapshot) -> Vec<(String, Vec<Share>)> {
    let listeners = snapshot.config.listeners.iter();
    (listeners.map(|(name, listener)| (name.clone(), splits::shares(snapshot, listener)))).collect()
}

async fn write_shares(out: &mut Exposition, all: &[(String, Vec<Share>)]) -> Result<(), Gone> {
    let help = "A pool's part of the new traffic of a route's split, from 0 to 1.";
    out.family(Kind::Gauge, "evenkeel_split_share", help);
    for (name, shares) in all {
        for share in shares {
            let route = share.route.to_string();
            let labels = [
                ("listener", &**name),
                ("route", &route),
                ("pool", &share.pool),
            ];
            out.ratio(&labels, share.share).await?;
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
