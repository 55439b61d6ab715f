//! The task of an HTTP/2 connection to a server: it runs h2, and checks with PINGs that the
//! connection is alive.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use h2::{Ping, PingPong, Reason, client::Connection};
use slab::Slab;
use tokio::sync::Notify;

use crate::{
    clock,
    net::budget::Token,
    proxy::{
        stream::{Transport, http2::Socket},
        timer::Timer,
    },
};

/// What h2 reports as the server's limit on streams until its SETTINGS have come.
pub const UNKNOWN_LIMIT: usize = usize::MAX - 1;
/// The silence before each PING in a row. gRPC servers allow two, then one in five minutes.
const SILENCE: [Duration; 3] = [
    Duration::from_secs(2),
    Duration::from_secs(8),
    Duration::from_secs(310),
];
const PING_TIMEOUT: Duration = Duration::from_secs(3);

/// What the task and the connection's streams tell each other.
pub struct Shared {
    pub streams: Cell<usize>,
    /// The server's limit on streams.
    pub limit: Cell<Option<usize>>,
    /// It takes no new streams.
    pub is_retired: Cell<bool>,
    /// Notified when `limit` or `is_retired` is first set.
    pub settled: Notify,
    /// The error with which the server ended the connection. h2 tells streams only of the close.
    pub goaway: Cell<Option<Reason>>,
    pub transport: Rc<RefCell<Transport>>,
    /// Since when it has been silent, or without streams.
    since: Cell<Duration>,
    /// PINGs since the server last sent on a stream.
    pings: Cell<usize>,
    missed_ping: Cell<bool>,
    /// Streams that would rather move to another connection after a missed PING.
    waiting: RefCell<Slab<Waker>>,
    task: RefCell<Waker>,
}

impl Shared {
    pub fn new(transport: Rc<RefCell<Transport>>) -> Self {
        Self {
            streams: Cell::new(0),
            limit: Cell::new(None),
            is_retired: Cell::new(false),
            settled: Notify::new(),
            goaway: Cell::new(None),
            transport,
            since: Cell::new(clock::now()),
            pings: Cell::new(0),
            missed_ping: Cell::new(false),
            waiting: RefCell::default(),
            task: RefCell::new(Waker::noop().clone()),
        }
    }

    /// A connection that has no PING left could not be checked.
    pub fn is_usable(&self, now: Duration, idle_timeout: Duration) -> bool {
        let expired = self.streams.get() == 0 && now >= self.since.get() + idle_timeout;
        !self.is_retired.get() && !expired && self.pings.get() < SILENCE.len() - 1
    }

    pub fn retire(&self) {
        if !self.is_retired.replace(true) {
            self.settled.notify_waiters();
            self.task.borrow().wake_by_ref();
        }
    }

    pub fn add_stream(&self) {
        if self.streams.replace(self.streams.get() + 1) == 0 {
            self.since.set(clock::now());
            self.task.borrow().wake_by_ref();
        }
    }

    pub fn remove_stream(&self, waiting: Option<usize>) {
        if let Some(place) = waiting {
            self.waiting.borrow_mut().remove(place);
        }
        if self.streams.replace(self.streams.get() - 1) == 1 {
            self.since.set(clock::now());
        }
    }

    pub fn note_stream_activity(&self) {
        if self.pings.replace(0) > 0 {
            self.task.borrow().wake_by_ref();
        }
    }

    pub fn poll_missed_ping(&self, cx: &Context<'_>, place: &mut Option<usize>) -> Poll<()> {
        if self.missed_ping.get() {
            return Poll::Ready(());
        }
        place.get_or_insert_with(|| self.waiting.borrow_mut().insert(cx.waker().clone()));
        Poll::Pending
    }
}

pub async fn run(mut connection: Connection<Socket, Bytes>, shared: Rc<Shared>, _token: Token) {
    let Some(ping_pong) = connection.ping_pong() else {
        return;
    };
    let mut driver = Driver {
        connection,
        ping_pong,
        shared: &shared,
        timer: Timer::default(),
        ping_deadline: None,
        received: 0,
    };
    poll_fn(|cx| driver.poll(cx)).await;
    shared.retire();
    // One try at a close_notify.
    let _ = (shared.transport.borrow_mut()).poll_shutdown(&mut Context::from_waker(Waker::noop()));
}

struct Driver<'a> {
    connection: Connection<Socket, Bytes>,
    ping_pong: PingPong,
    shared: &'a Shared,
    timer: Timer,
    /// Set while a PING has no reply.
    ping_deadline: Option<Duration>,
    received: u64,
}

impl Driver<'_> {
    /// Ready when the connection is over.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let shared = self.shared;
        shared.task.borrow_mut().clone_from(cx.waker());
        loop {
            if let Poll::Ready(result) = Pin::new(&mut self.connection).poll(cx) {
                let error = result.err().filter(h2::Error::is_remote);
                shared.goaway.set(error.and_then(|error| error.reason()));
                break;
            }
            // After a failed write, reading still brings what the server sent, and then the end.
            let _ = shared.transport.borrow_mut().poll_flush(cx);
            self.note_input(cx);
            if !ready!(self.poll_checks(cx)) {
                break;
            }
        }
        Poll::Ready(())
    }

    fn note_input(&mut self, cx: &mut Context<'_>) {
        let (shared, received) = (self.shared, self.shared.transport.borrow().received);
        if std::mem::replace(&mut self.received, received) != received {
            let now = clock::now();
            if shared.streams.get() > 0 {
                shared.since.set(now);
            }
            // The reply may be queued behind what the server is sending.
            self.ping_deadline = self.ping_deadline.map(|_| now + PING_TIMEOUT);
        }
        let limit = self.connection.max_concurrent_send_streams();
        if limit != UNKNOWN_LIMIT && shared.limit.replace(Some(limit)).is_none() {
            shared.settled.notify_waiters();
        }
        if self.ping_deadline.is_some() && self.ping_pong.poll_pong(cx).is_ready() {
            self.ping_deadline = None;
        }
    }

    /// Waits for the next check, and says whether the connection goes on.
    fn poll_checks(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        let shared = self.shared;
        if let Some(deadline) = self.ping_deadline {
            ready!(self.timer.poll_until(cx, deadline));
            return Poll::Ready(self.ping_timed_out());
        }
        let silence = SILENCE[shared.pings.get().min(SILENCE.len() - 1)];
        ready!(self.timer.poll_until(cx, shared.since.get() + silence));
        if shared.streams.get() == 0 {
            // A server that ignores our GOAWAY must not keep a retired connection open.
            let deadline = shared.since.get() + silence + PING_TIMEOUT;
            return match shared.is_retired.get() {
                true => self.timer.poll_until(cx, deadline).map(|()| false),
                false => Poll::Pending,
            };
        }
        self.ping_deadline = Some(clock::now() + PING_TIMEOUT);
        shared.pings.set(shared.pings.get() + 1);
        Poll::Ready(self.ping_pong.send_ping(Ping::opaque()).is_ok())
    }

    /// A server that is only busy still acknowledges in TCP, so its open streams go on.
    fn ping_timed_out(&mut self) -> bool {
        let (shared, now) = (self.shared, clock::now());
        let progress = shared.transport.borrow().stream.progress();
        self.ping_deadline = Some(now + PING_TIMEOUT);
        // The PING may still be queued behind a body that the server is reading.
        if progress.unsent == 0 || now >= progress.last_delivery + PING_TIMEOUT {
            shared.retire();
            shared.missed_ping.set(true);
            (shared.waiting.borrow().iter()).for_each(|(_, stream)| stream.wake_by_ref());
        }
        shared.streams.get() > 0 && progress.unacknowledged_for < PING_TIMEOUT
    }
}
