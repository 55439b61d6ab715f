//! Runs a probe of any kind.

use std::time::Duration;

use tokio::time::timeout_at;

use super::{
    database::{mysql, postgres, redis},
    dns, grpc, http, password, ping,
    probe::Probe,
    steps, syn, tcp, tls, udp,
};
use crate::{clock, config::CheckKind};

/// Reports exactly one verdict, by `deadline` unless a `udp` probe has to wait for its host.
/// Closing politely may go on after the verdict.
///
/// The large futures are boxed, so that the many small probes do not pay for their size.
pub async fn run_probe(probe: &Probe<'_>, deadline: Duration) {
    let limit = clock::instant(deadline);
    let outcome = match &probe.check.kind {
        CheckKind::Syn => timeout_at(limit, syn::probe(probe)).await,
        CheckKind::Tcp(exchange)
            if exchange.send.is_none() && exchange.expect.is_none() && !probe.is_unix() =>
        {
            timeout_at(limit, tcp::half_open(probe)).await
        }
        CheckKind::Tcp(exchange) => {
            timeout_at(limit, Box::pin(tcp::converse(probe, exchange))).await
        }
        CheckKind::Tls(exchange) => timeout_at(limit, Box::pin(tls::probe(probe, exchange))).await,
        CheckKind::Udp(exchange, ping) => {
            Ok(Box::pin(udp::probe(probe, exchange, *ping, deadline)).await)
        }
        CheckKind::Ping => timeout_at(limit, Box::pin(ping::probe(probe))).await,
        CheckKind::Http(check) => {
            timeout_at(limit, Box::pin(http::probe(probe, check, false))).await
        }
        CheckKind::Https(check) => {
            timeout_at(limit, Box::pin(http::probe(probe, check, true))).await
        }
        CheckKind::Grpc(check) => timeout_at(limit, Box::pin(grpc::probe(probe, check))).await,
        CheckKind::Steps { steps, secure } => {
            timeout_at(limit, Box::pin(steps::probe(probe, steps, *secure))).await
        }
        CheckKind::Postgres(check) => {
            timeout_at(limit, Box::pin(postgres::probe(probe, check))).await
        }
        CheckKind::Mysql(check) => {
            timeout_at(limit, Box::pin(mysql::probe(probe, check, limit))).await
        }
        CheckKind::Redis(check) => timeout_at(limit, Box::pin(redis::probe(probe, check))).await,
        CheckKind::Dns(check) => timeout_at(limit, Box::pin(dns::probe(probe, check))).await,
    };
    match outcome {
        Ok(Ok(())) => {}
        Ok(Err(verdict)) => probe.decide(password::hide(
            verdict,
            probe.settings.login.password.as_deref(),
        )),
        Err(_) => probe.decide(probe.timed_out()),
    }
}
