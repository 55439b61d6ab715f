//! The `tcp` check.

use std::time::Duration;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    task::yield_now,
};

use super::{
    probe::Probe,
    reply::{Search, quote},
    stream::{self, ConnectionUse, Stream},
    verdict::{Step, Verdict},
};
use crate::config::Exchange;

/// SYN, SYN+ACK, RST: the ACK is held back and the close beats it, so `accept` sees nothing.
pub async fn half_open(probe: &Probe<'_>) -> Step<()> {
    let socket = stream::start(probe, |socket| {
        socket.set_tcp_quickack(false)?;
        socket.set_linger(Some(Duration::ZERO))
    })?;
    // By the end of this burst of probes a nearby server has replied, so its socket need not enter epoll.
    yield_now().await;
    if socket.peer_addr().is_ok() {
        drop(socket);
    } else {
        stream::established(socket).await?;
    }
    probe.decide(Verdict::pass("SYN+ACK"));
    Ok(())
}

pub async fn converse(probe: &Probe<'_>, exchange: &Exchange) -> Step<()> {
    let stream = stream::connect(probe, ConnectionUse::Freely).await?;
    send_and_expect(probe, stream, exchange, "connected").await
}

/// Gives the verdict and closes. `unchecked` is the reason to pass when nothing is expected.
pub async fn send_and_expect(
    probe: &Probe<'_>,
    mut stream: impl Stream,
    exchange: &Exchange,
    unchecked: &'static str,
) -> Step<()> {
    if let Some(bytes) = &exchange.send {
        probe.waiting_for("room to send");
        stream.write_all(bytes).await?;
        stream.flush().await?;
    }
    probe.decide(match &exchange.expect {
        Some(wanted) => expect(probe, &mut stream, wanted).await?,
        None => Verdict::pass(unchecked),
    });
    stream::close(stream).await;
    Ok(())
}

async fn expect(probe: &Probe<'_>, stream: &mut impl Stream, wanted: &[u8]) -> Step<Verdict> {
    probe.waiting_for(format!("reply with {}", quote(wanted)));
    let mut search = Search::new(wanted);
    let mut piece = Vec::with_capacity(4096);
    while !search.is_exhausted() {
        piece.clear();
        match stream.read_buf(&mut piece).await {
            Ok(1..) if search.finds(&piece) => return Ok(Verdict::pass("the reply matches")),
            Ok(1..) => probe.at_timeout(Verdict::fail(search.mismatch())),
            Err(error) if search.is_empty() => return Err(error.into()),
            // The server's reply is a better reason than the way it closed.
            _ => break,
        }
    }
    Ok(Verdict::fail(search.mismatch()))
}
