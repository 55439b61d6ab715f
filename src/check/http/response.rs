//! Judges a response, in either version of HTTP.

use bytes::Bytes;
use http::{HeaderValue, Response};

use crate::{
    check::{
        probe::Probe,
        reply::{MAX_READ, Search, printable, quote},
        verdict::{Step, Verdict},
    },
    config::HttpCheck,
    pool::Findings,
};

/// The most that a response's head may take.
pub const MAX_HEAD: usize = 64 << 10;

/// A response's body, in either version of HTTP.
pub trait Body {
    async fn piece(&mut self) -> Step<Option<Bytes>>;
}

/// Gives the verdict as soon as it is known, then reads the rest so that the close is clean.
pub async fn judge(
    probe: &Probe<'_>,
    check: &HttpCheck,
    response: Response<impl Body>,
) -> Step<()> {
    let (code, wanted) = (response.status().as_u16(), &check.status);
    let findings = Findings {
        drained: check.drain_status.contains(code),
        weight_percent: check
            .weight_header
            .as_ref()
            .map(|name| percentage(response.headers().get(name))),
        role: None,
    };
    let mut body = response.into_body();
    let verdict = match &check.expect {
        _ if findings.drained => Verdict::pass(format!("status {code}, which asks to be drained")),
        _ if !wanted.contains(code) => Verdict::fail(format!("status {code}, wanted {wanted}")),
        Some(wanted) => expect(probe, &mut body, wanted).await?,
        None if code == 200 => Verdict::pass("status 200"),
        None => Verdict::pass(format!("status {code}")),
    };
    probe.decide(match (verdict, findings.weight_percent) {
        (Verdict::Pass(reason), Some(percent @ ..100)) => Verdict::Reported(
            format!("{reason}; it asks for {percent}% of its weight").into(),
            findings,
        ),
        (Verdict::Pass(reason), _) if findings != Findings::default() => {
            Verdict::Reported(reason, findings)
        }
        (verdict, _) => verdict,
    });
    let mut read = 0;
    while let Some(piece) = body.piece().await? {
        read += piece.len();
        if read > MAX_READ {
            return Err(Verdict::fail("the body is too long"));
        }
    }
    Ok(())
}

fn percentage(header: Option<&HeaderValue>) -> u8 {
    let number = header.and_then(|value| value.to_str().ok()?.trim().parse().ok());
    number.filter(|&percent| percent <= 100).unwrap_or(100)
}

async fn expect(probe: &Probe<'_>, body: &mut impl Body, wanted: &[u8]) -> Step<Verdict> {
    probe.waiting_for(format!("body with {}", quote(wanted)));
    let mut search = Search::new(wanted);
    while !search.is_exhausted()
        && let Some(piece) = body.piece().await?
    {
        if search.finds(&piece) {
            return Ok(Verdict::pass("the status and the body match"));
        }
    }
    Ok(Verdict::fail(format!("body: {}", search.mismatch())))
}

/// A failure in HTTP itself, with the library's account of it.
pub fn malformed(what: &str, error: &dyn std::error::Error) -> Verdict {
    let cause = error.source().unwrap_or(error);
    Verdict::fail(format!("{what}: {}", printable(&cause.to_string())))
}
