//! Serves a client over HTTP/2, with a task for each stream.

mod responder;
mod stream;

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    pin::pin,
    rc::Rc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use h2::server::{Builder, Connection};

use super::{close::close, window::stream_window};
use crate::{
    clock, config,
    http::http2::Frames,
    proxy::{
        exchange::{HttpClient, LINGER},
        listener::{FIRST_BYTES, Phase},
        stream::{
            Transport,
            http2::{SMALL_FRAMES, STREAM_WINDOW, Socket},
        },
    },
};
use responder::Shared;

/// How long a client with no stream open gets to acknowledge our GOAWAY.
const GOAWAY_TIMEOUT: Duration = Duration::from_secs(1);
/// A client sends WINDOW_UPDATEs for as long as it reads what the kernel still holds for it.
const LONG_LINGER: Duration = Duration::from_secs(30);

/// Who ended a connection.
#[derive(PartialEq)]
enum EndedBy {
    Client,
    Evenkeel,
}

pub async fn serve(client: HttpClient, transport: Transport) {
    let shared = Rc::new(Shared {
        transport: Rc::new(RefCell::new(transport)),
        streams: Cell::new(0),
        last_activity: Cell::new(client.tcp.accepted),
        task: RefCell::new(Waker::noop().clone()),
        client,
    });
    let (ended_by, has_served) = match handshake(&shared).await {
        Ok(connection) => {
            let mut driver = Driver {
                connection,
                shared: &shared,
                has_served: false,
                was_busy: false,
                moved: 0,
                idle_since: shared.client.tcp.accepted,
                goaway_at: None,
            };
            (poll_fn(|cx| driver.poll(cx)).await, driver.has_served)
        }
        Err(ended_by) => (ended_by, false),
    };
    let client = &shared.client.tcp;
    let linger = match ended_by {
        EndedBy::Evenkeel if shared.streams.get() > 0 => {
            return shared.transport.borrow().stream.abort();
        }
        _ if has_served => client.listener().timeout(LONG_LINGER),
        EndedBy::Evenkeel => Duration::ZERO,
        EndedBy::Client => LINGER,
    };
    close(client, &shared.transport, linger).await;
}

fn settings(config: &config::Listener) -> Builder {
    let streams = config.max_streams;
    let window = stream_window(streams);
    // A browser that leaves a page cancels all its streams at once. More than that is a flood.
    let resets = streams.max(128) as usize;
    let mut builder = Builder::new();
    builder
        .max_concurrent_streams(streams)
        .max_pending_accept_reset_streams(resets)
        .max_concurrent_reset_streams(resets)
        .data_frame_budget(4 * SMALL_FRAMES)
        .max_header_list_size(config.max_header_size as u32)
        .initial_window_size(window)
        // Room for every stream, so that uploads to a slow server cannot stall the others. h2
        // announces free room only once it is half of what is in use, hence the factor.
        .initial_connection_window_size(window * (streams + 1) / 2 * 3)
        .max_send_buffer_size(STREAM_WINDOW as usize / 2);
    builder
}

/// Waits for the client's preface.
async fn handshake(shared: &Shared) -> Result<Connection<Socket, Bytes>, EndedBy> {
    let (client, listener) = (&shared.client.tcp, shared.client.tcp.listener());
    let mut handshake = pin!(settings(listener.routes().config()).handshake(Socket {
        transport: shared.transport.clone(),
        frames: Some(Box::new(Frames::new())),
    }));
    poll_fn(|cx| {
        if let Poll::Ready(result) = handshake.as_mut().poll(cx) {
            return Poll::Ready(result.map_err(|_| EndedBy::Client));
        }
        if let Poll::Ready(Err(_)) = shared.transport.borrow_mut().poll_flush(cx) {
            return Poll::Ready(Err(EndedBy::Client));
        }
        let timeout = match client.slot.phase(cx) {
            Phase::Cut => Duration::ZERO,
            Phase::Stopping => FIRST_BYTES,
            _ => listener.timeout(listener.routes().config().header_timeout),
        };
        ready!(client.timer.poll_until(cx, client.accepted + timeout));
        Poll::Ready(Err(EndedBy::Evenkeel))
    })
    .await
}

struct Driver<'a> {
    connection: Connection<Socket, Bytes>,
    shared: &'a Rc<Shared>,
    has_served: bool,
    /// At the last poll it had a stream, or bytes that it could not send.
    was_busy: bool,
    /// Bytes in both directions.
    moved: u64,
    /// Frames that open no stream, such as headers that are sent slowly, do not move this.
    idle_since: Duration,
    goaway_at: Option<Duration>,
}

impl Driver<'_> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<EndedBy> {
        let shared = self.shared;
        shared.task.borrow_mut().clone_from(cx.waker());
        loop {
            while let Poll::Ready(accepted) = self.connection.poll_accept(cx) {
                let Some(Ok((request, respond))) = accepted else {
                    return Poll::Ready(EndedBy::Client);
                };
                self.has_served = true;
                stream::start(shared, request, respond);
            }
            if let Poll::Ready(Err(_)) = shared.transport.borrow_mut().poll_flush(cx) {
                return Poll::Ready(EndedBy::Client);
            }
            self.note_activity();
            match shared.client.tcp.slot.phase(cx) {
                Phase::Cut => return Poll::Ready(EndedBy::Evenkeel),
                phase if phase != Phase::Open && self.goaway_at.is_none() => {}
                // Each stream has a deadline of its own.
                _ if shared.streams.get() > 0 => return Poll::Pending,
                _ => {
                    ready!(self.poll_idle(cx));
                    if self.was_busy || self.goaway_at.is_some() {
                        return Poll::Ready(EndedBy::Evenkeel);
                    }
                }
            }
            self.goaway_at = Some(clock::now());
            self.connection.graceful_shutdown();
        }
    }

    fn note_activity(&mut self) {
        let (shared, transport) = (self.shared, self.shared.transport.borrow());
        let moved = transport.received + transport.sent;
        if std::mem::replace(&mut self.moved, moved) != moved {
            shared.last_activity.set(clock::now());
        }
        let is_busy =
            shared.streams.get() > 0 || transport.is_blocked || self.connection.has_streams();
        if std::mem::replace(&mut self.was_busy, is_busy) || is_busy {
            self.idle_since = self.idle_since.max(shared.last_activity.get());
        }
    }

    fn poll_idle(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let (client, listener) = (&self.shared.client.tcp, self.shared.client.tcp.listener());
        let timeout = match self.goaway_at {
            _ if self.was_busy => listener.idle_timeout(),
            Some(at) => {
                self.idle_since = self.idle_since.max(at);
                GOAWAY_TIMEOUT
            }
            None if self.has_served => listener.timeout(listener.idle_timeout()),
            None => listener.timeout(listener.routes().config().header_timeout),
        };
        // A client that is still reading its responses is not idle. One that only pings is.
        let delivered = || match self.shared.transport.borrow().stream.progress() {
            progress if self.has_served && progress.unsent > 0 => progress.last_delivery,
            _ => Duration::ZERO,
        };
        (client.timer).poll_idle(cx, &mut self.idle_since, timeout, delivered)
    }
}
