//! Judges a response, in either version of HTTP.

use bytes::Bytes;
use http::StatusCode;

use crate::{
    check::{
        probe::Probe,
        reply::{MAX_READ, Search, printable, quote},
        verdict::{Step, Verdict},
    },
    config::HttpCheck,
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
    status: StatusCode,
    mut body: impl Body,
) -> Step<()> {
    let (code, wanted) = (status.as_u16(), &check.status);
    probe.decide(match &check.expect {
        _ if !wanted.contains(code) => Verdict::fail(format!("status {code}, wanted {wanted}")),
        Some(wanted) => expect(probe, &mut body, wanted).await?,
        None if code == 200 => Verdict::pass("status 200"),
        None => Verdict::pass(format!("status {code}")),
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
