//! The `ping` check, and the ping of the `udp` check.

use std::net::SocketAddr;

use super::{
    probe::Probe,
    verdict::{Step, Verdict},
};

pub async fn probe(probe: &Probe<'_>) -> Step<()> {
    echo(probe).await?;
    probe.decide(Verdict::pass("ping answered"));
    Ok(())
}

pub fn is_forbidden(probe: &Probe<'_>) -> Step<bool> {
    let origin = probe.origin()?;
    Ok(probe.prober.ping.get(origin)?.is_none())
}

pub async fn echo(probe: &Probe<'_>) -> Step<()> {
    let ip = probe.ip()?;
    let socket = probe.prober.ping.get(probe.origin()?)?;
    let socket = socket.ok_or(Verdict::fail(
        "this process may not send ICMP: it needs CAP_NET_RAW",
    ))?;
    let late_error = socket.late_errors.take(SocketAddr::new(ip, 0), probe.check);
    probe.waiting_again_for("answer to ping", late_error);
    socket.echo(ip).await
}
