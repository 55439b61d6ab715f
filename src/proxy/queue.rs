//! Waits in a pool's queue until there is a server, the time is up, or the client goes away.

use std::{
    future::poll_fn,
    pin::pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::io::Interest;

use super::{
    listener::{Client, Ending, LogEntry, Phase},
    timer::Timer,
    upstream::{Lease, Pool},
};
use crate::{
    clock,
    config::OnClientClose,
    net::Stream,
    pool::{Ask, Refusal, Waiter},
};

pub enum Unserved {
    Refused(Refusal),
    ClientGone(Ending),
}

/// For a client that found the pool full. `arrived` is when it first asked for a server.
pub async fn wait(
    pool: &Pool,
    ask: Ask<'_>,
    arrived: Duration,
    timer: &Timer,
    entry: &mut LogEntry,
    mut poll_gone: impl FnMut(&mut Context<'_>) -> Poll<Ending>,
) -> Result<Lease, Unserved> {
    let (now, earlier) = (clock::now(), entry.time_queued());
    let waiter = Waiter::join(pool, Ask { now, ..ask }, arrived, earlier);
    let mut waiter = waiter.ok_or(Unserved::Refused(Refusal::Full))?;
    let result = poll_fn(|cx| {
        loop {
            // First, so that no server works for a client that has left.
            if let Poll::Ready(ending) = poll_gone(cx) {
                return Poll::Ready(Err(Unserved::ClientGone(ending)));
            }
            if let Poll::Ready(decision) = waiter.poll(cx.waker(), clock::now()) {
                return Poll::Ready(decision.map_err(Unserved::Refused));
            }
            ready!(timer.poll_until(cx, waiter.deadline));
        }
    })
    .await;
    entry.set_time_queued(earlier + (clock::now() - now));
    result
}

/// The same for a connection, of which nothing is read meanwhile.
pub async fn wait_with_connection(
    pool: &Pool,
    ask: Ask<'_>,
    arrived: Duration,
    client: &Client,
    stream: &Stream,
    entry: &mut LogEntry,
) -> Result<Lease, Unserved> {
    let mut gone = pin!(gone(client, stream));
    let poll_gone = |cx: &mut Context<'_>| match client.slot.phase(cx) {
        Phase::Cut => Poll::Ready(Ending::DRAINED),
        _ => gone.as_mut().poll(cx),
    };
    wait(pool, ask, arrived, &client.timer, entry, poll_gone).await
}

async fn gone(client: &Client, stream: &Stream) -> Ending {
    // Unlike `READABLE`, `PRIORITY` is ready at a FIN but not at bytes.
    let ready = stream
        .tcp()
        .ready(Interest::PRIORITY | Interest::ERROR)
        .await;
    if ready.is_ok_and(|ready| !ready.is_error()) {
        let aborts = client.listener().routes().config().on_client_close == OnClientClose::Abort;
        // What it sent before its FIN is still owed to a server, and it may be waiting for a reply.
        if aborts || !stream.has_unread() {
            return Ending::CLIENT_CLOSED;
        }
        let _ = stream.tcp().ready(Interest::ERROR).await;
    }
    Ending::CLIENT_RESET
}
