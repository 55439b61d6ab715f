//! Moves one connection's packets in and out, and runs its QUIC timers.

use std::{
    future::poll_fn,
    rc::Rc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use quinn_proto::{ConnectionHandle, EndpointEvent};

use super::{
    endpoint::Endpoint,
    link::{Link, number},
    outbox,
};
use crate::{clock, http::http3::Code, proxy::timer::Timer};

/// Runs of packets that one connection may make before the worker's other tasks get a turn.
const TURN: usize = 8;
/// Bounds on the response bytes that the client has not acknowledged, on one connection.
const SEND_BUFFER: (u64, u64) = (256 << 10, 8 << 20);
/// Bounds on closed connections that are remembered. Late packets of others draw a stateless reset.
const CLOSING_PERIOD: Duration = Duration::from_secs(1);
const MOST_CLOSING: usize = 256;

/// The connection's place in its endpoint, which it leaves when this is dropped.
pub struct Transport {
    pub endpoint: Rc<Endpoint>,
    pub link: Rc<Link>,
    handle: ConnectionHandle,
    began: Duration,
    is_closing: bool,
}

impl Transport {
    pub fn new(
        endpoint: Rc<Endpoint>,
        handle: ConnectionHandle,
        link: Link,
        now: Duration,
    ) -> Self {
        let link = Rc::new(link);
        endpoint.links.borrow_mut().insert(handle, link.clone());
        endpoint.handshakes.borrow_mut().insert((now, handle));
        Self {
            endpoint,
            link,
            handle,
            began: now,
            is_closing: false,
        }
    }

    pub fn end_handshake(&self) {
        let mut handshakes = self.endpoint.handshakes.borrow_mut();
        handshakes.remove(&(self.began, self.handle));
    }

    /// Takes in the packets that have come and the timers that are due. Says whether any came.
    pub fn receive(&self, cx: &Context<'_>, now: Duration) -> bool {
        self.link.task.borrow_mut().clone_from(cx.waker());
        let (mut quic, now) = (self.link.quic.borrow_mut(), self.endpoint.instant(now));
        let mut received = self.link.received.borrow_mut();
        let has_packets = !received.is_empty();
        received.drain(..).for_each(|it| quic.handle_event(it));
        received.shrink_to(8);
        if quic.poll_timeout().is_some_and(|due| due <= now) {
            quic.handle_timeout(now);
        }
        while let Some(event) = quic.poll_endpoint_events() {
            // That event frees the handle for another connection, so only the drop gives it.
            if !event.is_drained()
                && let Some(reply) =
                    (self.endpoint.quic.borrow_mut()).handle_event(self.handle, event)
            {
                quic.handle_event(reply);
            }
        }
        // As in TCP, a client gets a large buffer only by showing that it can empty one.
        let window = 2 * quic.congestion_state().window();
        quic.set_send_window(window.clamp(SEND_BUFFER.0, SEND_BUFFER.1));
        has_packets
    }

    /// Makes the packets that are due, and says when to come back at the latest.
    pub fn transmit(&self, now: Duration) -> Duration {
        let (endpoint, mut quic) = (&self.endpoint, self.link.quic.borrow_mut());
        let (mut outbox, mut bytes) = (endpoint.outbox.borrow_mut(), endpoint.scratch.borrow_mut());
        self.link.has_output.set(false);
        for _ in 0..TURN {
            let Some(room) = outbox.room() else {
                return now + outbox::RETRY;
            };
            bytes.clear();
            let Some(transmit) = quic.poll_transmit(endpoint.instant(now), room, &mut bytes) else {
                return (quic.poll_timeout()).map_or(Duration::MAX, |due| endpoint.time(due));
            };
            if outbox.is_empty() {
                endpoint.wake();
            }
            outbox.push(&transmit, &bytes);
        }
        now
    }

    /// Tells the client at once, as the worker may be about to end. For a while, it then repeats
    /// that to packets that are still on their way (RFC 9000, 10.2).
    pub async fn close(mut self, code: Code) {
        let (endpoint, now) = (&self.endpoint, clock::now());
        self.link.close(code);
        (self.link.quic.borrow_mut()).close(endpoint.instant(now), number(code), Bytes::new());
        self.transmit(now);
        endpoint.outbox.borrow_mut().flush();
        if endpoint.closing.get() >= MOST_CLOSING {
            return;
        }
        endpoint.closing.set(endpoint.closing.get() + 1);
        self.is_closing = true;
        let (timer, deadline) = (Timer::default(), now + CLOSING_PERIOD);
        poll_fn(|cx| {
            let now = clock::now();
            self.receive(cx, now);
            if now >= deadline || self.link.quic.borrow().is_drained() {
                return Poll::Ready(());
            }
            if (timer.poll_until(cx, self.transmit(now).min(deadline))).is_ready() {
                cx.waker().wake_by_ref();
            }
            Poll::Pending
        })
        .await;
    }
}

impl Drop for Transport {
    fn drop(&mut self) {
        self.link.close(Code::H3_INTERNAL_ERROR);
        self.end_handshake();
        (self.endpoint.closing).update(|count| count - usize::from(self.is_closing));
        self.endpoint.links.borrow_mut().remove(&self.handle);
        (self.endpoint.quic.borrow_mut()).handle_event(self.handle, EndpointEvent::drained());
        self.endpoint.wake();
    }
}
