//! Gets a QUIC connection through its handshake, within `header_timeout`.

use std::{
    future::poll_fn,
    task::{Context, Poll},
    time::Duration,
};

use quinn_proto::{ConnectionError, Event};

use super::transport::Transport;
use crate::{
    clock,
    meter::Rejection,
    net::episode,
    proxy::listener::{Client, Ending, FIRST_BYTES, LogEntry, Phase, Side},
};

/// Says whether it succeeded. A failure has been counted and logged.
pub async fn complete(transport: &Transport, client: &Client) -> bool {
    let result = poll_fn(|cx| poll(cx, transport, client)).await;
    transport.end_handshake();
    result.map_err(|why| report(client, why)).is_ok()
}

fn poll(
    cx: &mut Context<'_>,
    transport: &Transport,
    client: &Client,
) -> Poll<Result<(), Rejection>> {
    let (now, listener) = (clock::now(), client.listener());
    // It had to make room for a newer one.
    if transport.link.closed().is_some() {
        return Poll::Ready(Err(Rejection::Resources));
    }
    transport.receive(cx, now);
    while let Some(event) = transport.link.quic.borrow_mut().poll() {
        match event {
            Event::Connected => return Poll::Ready(Ok(())),
            Event::ConnectionLost { reason } => return Poll::Ready(Err(explain(client, &reason))),
            _ => {}
        }
    }
    let timeout = match client.slot.phase(cx) {
        Phase::Cut => Duration::ZERO,
        Phase::Stopping => FIRST_BYTES * 2,
        _ => listener.timeout(listener.routes().config().header_timeout),
    };
    let deadline = client.accepted + timeout;
    if now >= deadline {
        return Poll::Ready(Err(Rejection::Timeout));
    }
    let next = transport.transmit(now).min(deadline);
    if client.timer.poll_until(cx, next).is_ready() {
        cx.waker().wake_by_ref();
    }
    Poll::Pending
}

/// Anyone can fail a handshake, so only the first of an episode is logged at `info`.
pub fn explain(client: &Client, error: &ConnectionError) -> Rejection {
    if *error == ConnectionError::TimedOut {
        return Rejection::Timeout;
    }
    let routes = client.listener().routes();
    // A client that closes chooses its own words.
    let cause = error.to_string().escape_debug().to_string();
    let (listener, client) = (&routes.shared.name, client.ends.client);
    if episode::begins(("QUIC handshake", listener), clock::now()) {
        tracing::info!(%listener, %client, %cause, "QUIC handshake failed");
    } else {
        tracing::debug!(%listener, %client, %cause, "QUIC handshake failed");
    }
    Rejection::Tls
}

pub fn report(client: &Client, why: Rejection) {
    let listener = client.listener();
    listener.reject(why);
    let entry = LogEntry::new(client.ends.client, client.accepted);
    entry.log(
        &listener.routes(),
        None,
        None,
        Ending(Side::Evenkeel, why.name()),
    );
}
