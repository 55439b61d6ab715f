//! Connects to MySQL or MariaDB without filling a frozen server's queue.
//!
//! A server that thaws counts each closed connection in its queue toward `max_connect_errors`. So a
//! connection that got no greeting is kept, and the next probes wait on it in place of a new one.

use std::{cell::RefCell, collections::HashMap, mem::MaybeUninit, time::Duration};

use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::TcpStream,
    task::{AbortHandle, spawn_local},
    time::{Instant, sleep, timeout_at},
};

use super::session::Session;
use crate::check::{
    limits::max_sockets,
    probe::Probe,
    stream::{self, ConnectionUse},
    verdict::Step,
};

/// The longest that probes wait on one connection, and that one is kept for a next probe.
const MAX_WAIT: Duration = Duration::from_secs(120);
const KEEPALIVE: Duration = Duration::from_secs(2);

/// A server's id, and the port that is probed.
type Key = (u64, Option<u16>);

thread_local! {
    /// Each has a task that drops it if no probe comes for it.
    static KEPT: RefCell<HashMap<Key, (Waiting, AbortHandle)>> = RefCell::default();
}

struct Waiting {
    stream: TcpStream,
    opened: Instant,
    /// When the first of the connections that got no greeting was opened.
    silent_since: Instant,
}

impl Waiting {
    /// The fault may lie with this one connection, so a new one is tried soon at first, and ever
    /// more rarely as the silence lasts.
    fn is_worth_keeping(&self) -> bool {
        let patience = ((self.opened - self.silent_since) * 4).min(MAX_WAIT);
        self.opened.elapsed() < patience
            || SockRef::from(&self.stream)
                .peek(&mut [MaybeUninit::uninit()])
                .is_ok()
    }
}

pub enum Connection {
    New(Session),
    /// An earlier probe's, on which the server has now spoken or closed.
    Late(Session),
}

/// Waits until `limit` for the server to speak.
pub async fn connect(probe: &Probe<'_>, limit: Instant) -> Step<Connection> {
    if probe.settings.tls.is_some() && probe.settings.login.tls.is_none() {
        // A TLS proxy is in between, and the queue is not the server's.
        return Session::connect(probe).await.map(Connection::New);
    }
    let key = (probe.server.id, probe.port());
    let (waiting, is_late) = match take(key) {
        Some(kept) if kept.is_worth_keeping() => (kept, true),
        kept => {
            let silent_since = kept.map(|kept| kept.silent_since);
            let stream = stream::connect(probe, ConnectionUse::Freely).await?;
            let opened = Instant::now();
            let silent_since = silent_since.unwrap_or(opened);
            (
                Waiting {
                    stream,
                    opened,
                    silent_since,
                },
                false,
            )
        }
    };
    probe.waiting_for("greeting from the server");
    let Ok(peeked) = timeout_at(limit, waiting.stream.peek(&mut [0])).await else {
        keep(key, waiting);
        return Err(probe.timed_out());
    };
    let session = Session::on(Box::new(waiting.stream));
    if is_late {
        return Ok(Connection::Late(session));
    }
    peeked?;
    Ok(Connection::New(session))
}

fn take(key: Key) -> Option<Waiting> {
    let (waiting, expiry) = KEPT.with_borrow_mut(|kept| kept.remove(&key))?;
    expiry.abort();
    Some(waiting)
}

fn keep(key: Key, waiting: Waiting) {
    // These descriptors come on top of those of the probes in flight.
    if KEPT.with_borrow(HashMap::len) > max_sockets() / 8 {
        return;
    }
    // A host that has restarted answers a keepalive with a reset, which ends the wait.
    let keepalive = TcpKeepalive::new()
        .with_time(KEEPALIVE)
        .with_interval(KEEPALIVE);
    let _ = SockRef::from(&waiting.stream).set_tcp_keepalive(&keepalive);
    let expiry = spawn_local(async move {
        sleep(MAX_WAIT).await;
        take(key);
    });
    KEPT.with_borrow_mut(|kept| kept.insert(key, (waiting, expiry.abort_handle())));
}
