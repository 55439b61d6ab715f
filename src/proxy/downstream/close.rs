//! Closes a client's connection without cutting its last response short.

use std::{
    cell::RefCell,
    future::poll_fn,
    task::{Context, Poll},
    time::Duration,
};

use crate::{
    clock,
    proxy::{
        exchange::LINGER,
        listener::{Client, Phase},
        stream::Transport,
    },
};

/// Sends what is left and a FIN. Then it discards input for up to `linger`, until the client
/// closes or falls silent: closing on unread bytes is a reset, which may cost it that response.
pub async fn close(client: &Client, transport: &RefCell<Transport>, linger: Duration) {
    let is_cut = |cx: &Context<'_>| client.slot.phase(cx) == Phase::Cut;
    // The last bytes may be the first to find the client slow.
    let timeout = match transport.borrow().is_blocked {
        true => LINGER,
        false => client.listener().idle_timeout().max(LINGER),
    };
    let mut since = clock::now();
    let is_sent = poll_fn(|cx| {
        let mut transport = transport.borrow_mut();
        match transport.poll_shutdown(cx) {
            Poll::Ready(result) => Poll::Ready(result.is_ok()),
            Poll::Pending if is_cut(cx) => Poll::Ready(false),
            Poll::Pending => {
                let delivered = || transport.stream.progress().last_delivery;
                (client.timer.poll_idle(cx, &mut since, timeout, delivered)).map(|()| false)
            }
        }
    })
    .await;
    if !is_sent {
        return transport.borrow().stream.abort();
    }
    let (began, mut heard) = (clock::now(), clock::now());
    poll_fn(|cx| {
        let mut transport = transport.borrow_mut();
        while heard < began + linger && !is_cut(cx) {
            let unread = transport.input.len();
            transport.input.consume(unread);
            match transport.poll_fill(cx, usize::MAX) {
                Poll::Ready(Ok(1..)) => heard = clock::now(),
                Poll::Ready(_) => break,
                Poll::Pending => {
                    return (client.timer).poll_until(cx, (heard + LINGER).min(began + linger));
                }
            }
        }
        Poll::Ready(())
    })
    .await;
}
