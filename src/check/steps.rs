//! A `tcp` or `tls` check with `steps`.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{
    probe::Probe,
    reply::{MAX_SEARCH, quote},
    stream::{self, ConnectionUse, Stream},
    tls,
    verdict::{Step, Verdict},
};
use crate::{
    config::{self, format_duration},
    tls::Alpn,
};

pub async fn probe(probe: &Probe<'_>, steps: &[config::Step], secure: bool) -> Step<()> {
    let mut stream: Box<dyn Stream> = match secure {
        true => Box::new(tls::connect(probe, None, Alpn::None).await?),
        false => Box::new(stream::connect(probe, ConnectionUse::Freely).await?),
    };
    // What has come since the end of the last match.
    let mut unread = Vec::new();
    let mut verdict = Verdict::pass("every step matches");
    for (number, step) in (1..).zip(steps) {
        let fail = |reason: &str| Verdict::fail(format!("step {number}: {reason}"));
        if let Err(failure) = take(probe, &mut stream, step, &mut unread, &fail).await {
            verdict = match failure {
                Verdict::Fail(reason) => fail(&reason),
                local => local,
            };
            break;
        }
    }
    probe.decide(verdict);
    stream::close(stream).await;
    Ok(())
}

async fn take(
    probe: &Probe<'_>,
    stream: &mut dyn Stream,
    step: &config::Step,
    unread: &mut Vec<u8>,
    fail: &dyn Fn(&str) -> Verdict,
) -> Step<()> {
    let timeout = format_duration(probe.check.timeout);
    if let Some(bytes) = &step.send {
        probe.at_timeout(fail(&format!("no room to send in {timeout}")));
        stream.write_all(bytes).await?;
        stream.flush().await?;
    }
    let wanted = match (&step.expect, &step.expect_regex) {
        (Some(bytes), _) => quote(bytes),
        (None, Some(pattern)) => format!("a match of {}", quote(pattern.0.as_str().as_bytes())),
        (None, None) => return Ok(()),
    };
    let mut searched = 0;
    loop {
        if let Some(end) = match_end(step, unread, searched) {
            unread.drain(..end);
            return Ok(());
        }
        searched = unread.len();
        let (mismatch, at_timeout) = match searched {
            0 => (
                format!("closed, wanted {wanted}"),
                format!("nothing in {timeout}, wanted {wanted}"),
            ),
            MAX_SEARCH.. => return Err(Verdict::fail(format!("64 KiB came without {wanted}"))),
            _ => [(); 2]
                .map(|()| format!("got {}, wanted {wanted}", quote(unread)))
                .into(),
        };
        probe.at_timeout(fail(&at_timeout));
        unread.reserve(1024);
        match (&mut *stream)
            .take((MAX_SEARCH - searched) as u64)
            .read_buf(unread)
            .await
        {
            Ok(1..) => {}
            Err(error) if searched == 0 => return Err(error.into()),
            // The server's reply is a better reason than the way it closed.
            _ => return Err(Verdict::fail(mismatch)),
        }
    }
}

/// The first `searched` bytes are known to hold no match.
fn match_end(step: &config::Step, bytes: &[u8], searched: usize) -> Option<usize> {
    let Some(wanted) = &step.expect else {
        return Some(step.expect_regex.as_ref()?.0.find(bytes)?.end());
    };
    let from = searched.saturating_sub(wanted.len());
    let start = bytes[from..]
        .windows(wanted.len())
        .position(|window| window == wanted)?;
    Some(from + start + wanted.len())
}
