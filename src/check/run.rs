//! Runs a probe of any kind.

use std::time::Duration;

use tokio::time::timeout_at;

use super::{grpc, http, ping, probe::Probe, syn, tcp, tls, udp, verdict::Step};
use crate::{clock, config::CheckKind};

/// Reports exactly one verdict by `deadline`. Closing politely may go on after the verdict.
pub async fn run_probe(probe: &Probe<'_>, deadline: Duration) {
    match timeout_at(clock::instant(deadline), dispatch(probe)).await {
        Ok(Ok(())) => {}
        Ok(Err(verdict)) => probe.decide(verdict),
        Err(_) => probe.decide(probe.timed_out()),
    }
}

/// The large futures are boxed, so that the many small probes do not pay for their size.
async fn dispatch(probe: &Probe<'_>) -> Step<()> {
    match &probe.check.kind {
        CheckKind::Syn => syn::probe(probe).await,
        CheckKind::Tcp(exchange) if exchange.send.is_none() && exchange.expect.is_none() => {
            tcp::half_open(probe).await
        }
        CheckKind::Tcp(exchange) => Box::pin(tcp::converse(probe, exchange)).await,
        CheckKind::Tls(exchange) => Box::pin(tls::probe(probe, exchange)).await,
        CheckKind::Udp(exchange, ping) => Box::pin(udp::probe(probe, exchange, *ping)).await,
        CheckKind::Ping => Box::pin(ping::probe(probe)).await,
        CheckKind::Http(check) => Box::pin(http::probe(probe, check, false)).await,
        CheckKind::Https(check) => Box::pin(http::probe(probe, check, true)).await,
        CheckKind::Grpc(check) => Box::pin(grpc::probe(probe, check)).await,
    }
}
