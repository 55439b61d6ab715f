//! The metrics of certificates that are obtained by ACME.

use std::sync::atomic::Ordering::Relaxed;

use super::exposition::{Exposition, Kind};
use crate::{acme::Report, admin::response::Gone, runtime::ListenerView};

pub async fn write(out: &mut Exposition, report: &Report) -> Result<(), Gone> {
    let help = "Attempts to obtain or renew a certificate, by result.";
    out.family(Kind::Counter, "evenkeel_acme_orders_total", help);
    for (result, count) in [("ok", &report.orders_ok), ("error", &report.orders_failed)] {
        out.sample(&[("result", result)], count.load(Relaxed))
            .await?;
    }

    let help = "Names whose latest attempt to obtain or renew a certificate failed.";
    out.family(Kind::Gauge, "evenkeel_acme_failing_names", help);
    let names = report.names.load_full();
    let failing = names.iter().filter(|name| name.error.is_some()).count();
    out.sample(&[], failing as u64).await?;

    let metric = "evenkeel_acme_renewal_timestamp_seconds";
    out.family(
        Kind::Gauge,
        metric,
        "When a certificate is due for renewal.",
    );
    for name in names.iter() {
        let (Some((file, _)), Some(due)) = (&name.certificate, name.renewal) else {
            continue;
        };
        let (file, due) = (file.to_string_lossy(), due.try_into().unwrap_or(0));
        for listener in &name.listeners {
            out.sample(&[("listener", listener), ("file", &file)], due)
                .await?;
        }
    }
    Ok(())
}

/// They join those of the listeners' own files.
pub fn add_expiries(listeners: &mut [(String, ListenerView)], report: &Report) {
    let names = report.names.load();
    for (listener, view) in listeners {
        let served = names
            .iter()
            .filter(|name| name.listeners.contains(listener));
        (view.expiries).extend(served.filter_map(|name| name.certificate.clone()));
        // A series may appear only once.
        view.expiries.sort();
        view.expiries.dedup_by(|later, first| later.0 == first.0);
    }
}
