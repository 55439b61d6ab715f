//! The `ping` check, and the ping of the `udp` check.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use surge_ping::{IcmpPacket, SurgeError};

use super::{
    probe::Probe,
    socket::Origin,
    verdict::{Step, Verdict},
};

/// The probe's own deadline ends the wait, so the library's must never come first.
const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);

pub async fn probe(probe: &Probe<'_>) -> Step<()> {
    echo(probe).await?;
    probe.decide(Verdict::pass("ping answered"));
    Ok(())
}

pub fn is_forbidden(probe: &Probe<'_>) -> Step<bool> {
    let origin = Origin::toward(probe.ip()?, probe.check.source);
    Ok(probe.prober.ping.get(origin)?.is_none())
}

pub async fn echo(probe: &Probe<'_>) -> Step<()> {
    let (ip, clients) = (probe.ip()?, &probe.prober.ping);
    let origin = Origin::toward(ip, probe.check.source);
    let forbidden = Verdict::fail("this process may not send ICMP: it needs CAP_NET_RAW");
    let client = clients.get(origin)?.ok_or(forbidden)?;
    let mut pinger = client.pinger(ip, fastrand::u16(..).into()).await;
    pinger.timeout(FOR_EVER);
    probe.waiting_for("answer to ping");
    loop {
        clients.sequence.update(|last| last.wrapping_add(1));
        let sequence = clients.sequence.get().into();
        let answer = pinger.ping(sequence, b"HEALTH CHECK").await;
        let (answer, _) = answer.map_err(|error| match error {
            SurgeError::IOError(error) => origin.send_error(SocketAddr::new(ip, 9), error),
            other => Verdict::Local(other.to_string().into()),
        })?;
        // An ICMP error about our request comes back as an answer too.
        let (kind, from): (_, IpAddr) = match answer {
            IcmpPacket::V4(packet) => (packet.get_icmp_type().0, packet.get_source().into()),
            IcmpPacket::V6(packet) => (packet.get_icmpv6_type().0, packet.get_source().into()),
        };
        let what = match (origin.ipv6, kind) {
            (false, 0) | (true, 129) => return Ok(()),
            // A redirect only names a better router, but it took the place of the answer.
            (false, 5) | (true, 137) => continue,
            (false, 3) | (true, 1) => "destination unreachable".into(),
            (false, 11) | (true, 3) => "time exceeded".into(),
            _ => format!("ICMP type {kind}"),
        };
        return Err(Verdict::fail(format!("ping drew \"{what}\" from {from}")));
    }
}
