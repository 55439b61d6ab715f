//! The `syn` check: a SYN from a raw socket. This host's kernel responds to the SYN+ACK with RST.

use std::time::Duration;

use tokio::time::timeout;

use super::{probe::Probe, verdict::Step};

/// As TCP itself does, so that one lost packet does not fail a probe.
const RESEND_AFTER: Duration = Duration::from_secs(1);

pub async fn probe(probe: &Probe<'_>) -> Step<()> {
    let peer = probe.address()?;
    let origin = probe.origin()?;
    let raw = probe.prober.syn.get(origin)?;
    let attempt = raw.attempt(peer);
    probe.waiting_again_for("SYN+ACK", raw.late_errors.take(peer, probe.check));
    attempt.send()?;
    let verdict = match timeout(RESEND_AFTER, attempt.reply()).await {
        Ok(verdict) => verdict,
        Err(_) => {
            attempt.resend()?;
            attempt.reply().await
        }
    };
    probe.decide(verdict);
    Ok(())
}
