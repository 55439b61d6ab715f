//! Serves a client over HTTP/1.
//!
//! hyper has the connection only from a request's first byte to the end of its answer, or while
//! requests keep coming. Otherwise it is parked, and holds no buffer.

use std::{
    future::poll_fn,
    io,
    rc::Rc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use hyper::server::conn::http1::{Builder, Connection};
use hyper_util::rt::TokioIo;
use tokio::io::ReadBuf;

use super::{
    client::{Client, LINGER},
    problem::Problem,
    record::Record,
    reply::{Download, Reply},
    server2,
    service1::Service,
    warm::{WARM_FOR, Warm},
    wire::Wire,
};
use crate::{
    clock,
    net::Stream,
    proxy::{
        accept::FIRST_WORD,
        access::{Ending, Side},
        gate::Phase,
        relay::Relay,
    },
};

/// What hyper may hold in each direction, unless a head may be larger.
pub const BUFFER: usize = 64 * 1024;

enum End {
    Close,
    Abort,
    Refuse(Problem),
    Http2,
}

struct Driver {
    client: Rc<Client>,
    active: Option<Box<Connection<TokioIo<Wire>, Service>>>,
    /// When the head that is being read began.
    head_since: Option<Duration>,
    /// A head is coming in pieces, so the connection stays with hyper.
    dribbling: bool,
    warm: Option<Warm>,
    /// The `max_header_size` that hyper was given, which a reload may change.
    head_limit: usize,
}

pub fn serve(client: Rc<Client>) -> impl Future<Output = ()> {
    let head_since = Some(client.caller.accepted);
    let mut driver = Driver {
        client,
        active: None,
        head_since,
        dribbling: false,
        warm: None,
        head_limit: 0,
    };
    // An `async fn` would keep a second copy of its arguments in each connection's task.
    async move {
        let end = poll_fn(|cx| driver.poll(cx)).await;
        driver.park();
        Box::pin(finish(&driver.client, end)).await;
    }
}

async fn finish(client: &Rc<Client>, end: End) {
    // Only an upgrade's reply outlives hyper.
    match (end, client.reply.take()) {
        (End::Close, Some(upgrade)) => relay(client, upgrade).await,
        (End::Http2, _) => Box::pin(server2::serve(client.clone())).await,
        (End::Abort, _) => client.abort(),
        _ if client.broken.get() => client.abort(),
        (End::Close, None) => {
            let linger = !client.hung_up.get() && is_sending(client);
            client
                .close(if linger { LINGER } else { Duration::ZERO })
                .await;
        }
        (End::Refuse(problem), _) => {
            Record::new(client.clone()).refused(problem);
            client
                .outbox
                .borrow_mut()
                .extend_from_slice(&problem.to_http1());
            client.close(LINGER).await;
        }
    }
}

/// Whether the client has sent more than was used. A quiet socket is not asked.
fn is_sending(client: &Client) -> bool {
    let cx = &mut Context::from_waker(Waker::noop());
    client.uploading.get()
        || !client.unread.borrow().is_empty()
        || matches!(peek(client, cx), Poll::Ready(Ok(1..)))
}

fn peek(client: &Client, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
    client
        .stream()?
        .tcp()
        .poll_peek(cx, &mut ReadBuf::new(&mut [0]))
}

async fn relay(client: &Client, mut upgrade: Reply) {
    let record = &mut *upgrade.record;
    let Download::Http1(_, link) = std::mem::take(&mut record.download) else {
        return;
    };
    let mut server = link.into_upgraded();
    let (Some(stream), Some(lease)) = (client.stream.take(), &mut record.lease) else {
        return;
    };
    let mut relay = Relay::new(stream);
    relay.owe(client.unread.take(), std::mem::take(&mut server.unread));
    let (caller, account) = (&client.caller, &mut record.account);
    record.ending =
        Some(poll_fn(|cx| relay.poll(cx, &mut server.stream, lease, caller, account)).await);
}

impl Driver {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<End> {
        let phase = self.client.caller.ticket.phase(cx);
        if phase == Phase::Cut {
            self.client.ending.set(Some(Ending::DRAINED));
            return Poll::Ready(if self.client.has_floor.get() {
                End::Abort
            } else {
                End::Close
            });
        }
        // The end of the last answer may have come back from the batch.
        if !self.client.has_floor.get() {
            match self.client.poll_flush(cx) {
                Poll::Ready(Ok(())) => {}
                Poll::Ready(Err(_)) => return Poll::Ready(End::Abort),
                Poll::Pending => return self.poll_busy(cx),
            }
        }
        loop {
            if self.active.is_none() {
                if !self.has_input(cx) {
                    break;
                }
                self.unpark();
            }
            let Some(connection) = &mut self.active else {
                break;
            };
            let client = &*self.client;
            let requests = client.requests.get();
            let polled = connection.poll_without_shutdown(cx);
            if client.requests.get() != requests {
                (self.dribbling, self.head_since, self.warm) = (false, None, None);
            }
            if let Poll::Ready(result) = polled {
                return Poll::Ready(self.conclude(result));
            }
            if client.has_floor.get() {
                return self.poll_busy(cx);
            }
            if client.uploading.get() {
                // The rest of an unread body must never be taken for a request.
                return Poll::Ready(End::Close);
            }
            if self.dribbling {
                break;
            }
            if phase == Phase::Open && self.stays_warm(cx) {
                return Poll::Pending;
            }
            self.park();
            if !self.client.unread.borrow().is_empty() {
                self.head_since.get_or_insert_with(clock::now);
                self.dribbling = true;
            }
        }
        self.poll_waiting(cx, phase)
    }

    /// Whether hyper keeps the connection for now, as another request is likely to follow.
    fn stays_warm(&mut self, cx: &mut Context<'_>) -> bool {
        let (client, front) = (&self.client, self.client.gate().front());
        let config = front.config();
        if client.requests.get() < 2 || config.max_header_size != self.head_limit {
            return false;
        }
        self.warm = self.warm.take().or_else(Warm::take);
        let until = client.quiet_since() + WARM_FOR.min(config.idle());
        self.warm.is_some() && client.caller.alarm.poll_until(cx, until).is_pending()
    }

    fn has_input(&self, cx: &mut Context<'_>) -> bool {
        let Ok(mut stream) = self.client.stream() else {
            return true;
        };
        let decrypted = match &mut *stream {
            Stream::Tls(tls) => !tls.get_ref().1.wants_read(),
            Stream::Plain(_) => false,
        };
        decrypted
            || !self.client.unread.borrow().is_empty()
            || stream.tcp().poll_read_ready(cx).is_ready()
    }

    fn unpark(&mut self) {
        let most = self.client.gate().front().config().max_header_size;
        self.head_limit = most;
        let mut builder = Builder::new();
        builder
            .half_close(true)
            .preserve_header_case(true)
            .title_case_headers(true);
        builder.writev(false).header_read_timeout(None);
        builder.max_header_size(most).max_buf_size(most.max(BUFFER));
        let wire = TokioIo::new(Wire {
            client: self.client.clone(),
            frames: None,
        });
        self.active = Some(Box::new(
            builder.serve_connection(wire, Service(self.client.clone())),
        ));
    }

    /// Takes the connection back from hyper, with whatever it had read ahead.
    fn park(&mut self) {
        self.warm = None;
        let Some(connection) = self.active.take() else {
            return;
        };
        let ahead = connection.into_parts().read_buf;
        // Some clients end a body with a spare line break, which starts no request.
        let spare =
            self.client.reply.borrow().is_none() && ahead.iter().all(|byte| b"\r\n".contains(byte));
        if !ahead.is_empty() && !spare {
            let mut unread = self.client.unread.borrow_mut();
            *unread = Bytes::from([&ahead[..], &unread[..]].concat());
        }
    }

    fn conclude(&mut self, result: hyper::Result<()>) -> End {
        self.park();
        let client = &self.client;
        match result {
            Err(error) if error.is_parse_too_large() => End::Refuse(Problem::HEAD_TOO_LARGE),
            Err(error) if error.is_parse() => {
                let first = client.requests.get() == 0 && !client.secure;
                if first && client.unread.borrow().starts_with(b"PRI * HTTP/2") {
                    End::Http2
                } else {
                    End::Refuse(Problem::MALFORMED)
                }
            }
            _ => End::Close,
        }
    }

    /// A request is in flight, or its answer is not all written.
    fn poll_busy(&self, cx: &mut Context<'_>) -> Poll<End> {
        let client = &self.client;
        if self.poll_reset(cx).is_ready() {
            client.ending.set(Some(Ending(Side::Client, "reset")));
            return Poll::Ready(End::Abort);
        }
        if client.write_blocked.get()
            && let Some(reply) = &mut *client.reply.borrow_mut()
            && reply.poll_held(cx).is_ready()
        {
            return Poll::Ready(End::Abort);
        }
        if client.waiting.get() > 0 {
            client.moved.set(true);
            return Poll::Pending;
        }
        let idle = client.gate().front().config().idle();
        ready!(
            client
                .caller
                .alarm
                .poll_until(cx, client.quiet_since() + idle)
        );
        client.ending.set(Some(Ending::IDLE));
        Poll::Ready(End::Abort)
    }

    /// hyper does not read while it answers, so it would miss a client that has gone.
    fn poll_reset(&self, cx: &mut Context<'_>) -> Poll<io::Error> {
        let client = &self.client;
        if client.uploading.get() || client.hung_up.get() {
            return Poll::Pending;
        }
        match ready!(peek(client, cx)) {
            Err(error) => return Poll::Ready(error),
            Ok(0) => {
                client.hung_up.set(true);
                cx.waker().wake_by_ref();
            }
            Ok(_) => {}
        }
        Poll::Pending
    }

    /// No request is in flight: a head is due, or the connection is idle.
    fn poll_waiting(&self, cx: &mut Context<'_>, phase: Phase) -> Poll<End> {
        let (client, gate) = (&self.client, self.client.gate());
        let front = gate.front();
        let config = front.config();
        let (deadline, end) = match self.head_since {
            Some(since) if phase == Phase::Stopping && self.active.is_none() => {
                (since + FIRST_WORD, End::Close)
            }
            Some(since) => (
                since + gate.patience(config.header_timeout),
                End::Refuse(Problem::HEAD_TIMEOUT),
            ),
            None if phase == Phase::Stopping => return Poll::Ready(End::Close),
            None => (
                client.quiet_since() + gate.patience(config.idle()),
                End::Close,
            ),
        };
        client.caller.alarm.poll_until(cx, deadline).map(|()| end)
    }
}
