//! `tcp` and `tls` listeners: finds a connection a server, and tunnels to it.

use std::{
    future::poll_fn,
    pin::pin,
    task::{Context, Poll},
    time::Duration,
};

use super::{
    listener::{Client, Ending, LogEntry, Phase, Routes, Side},
    queue::{self, Unserved},
    tunnel::Tunnel,
    upstream::{
        Lease, Pool,
        dial::{DialError, dial_without_keepalive},
    },
};
use crate::{
    clock,
    meter::Rejection,
    net::{self, Stream, budget::Token},
    pool::{Ask, Refusal},
    tls::Alpn,
};

/// Keepalive takes four system calls, which a connection that ends sooner than this is spared.
const KEEPALIVE_AFTER: Duration = Duration::from_millis(100);

/// In one place, so that the task's closure holds one reference and not one for each.
struct Connection {
    stream: Stream,
    client: Client,
    entry: LogEntry,
    tunnel: Tunnel,
    has_keepalive: bool,
}

/// `name` is the one that the client asked for by SNI.
pub fn serve(stream: Stream, client: Client, name: Option<Box<str>>) -> impl Future<Output = ()> {
    let routes = client.listener().routes();
    let mut entry = LogEntry::new(client.ends.client, client.accepted);
    entry.matched =
        routes.for_connection(client.ends.client.ip(), name.as_deref(), client.accepted);
    let mut this = Connection {
        stream,
        client,
        entry,
        tunnel: Tunnel::new(&[], &[]),
        has_keepalive: false,
    };
    // An `async fn` would keep a second copy of its arguments in each connection's task.
    async move {
        let mut found = Box::pin(connect(
            &this.stream,
            &this.client,
            &routes,
            &mut this.entry,
        ))
        .await;
        if let Some(found) = &mut found {
            let ending = poll_fn(|cx| this.poll(cx, found)).await;
            (this.entry).log(&routes, Some(&found.0.server().name), None, ending);
        }
    }
}

impl Connection {
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        (lease, server, _): &mut (Lease, Stream, Token),
    ) -> Poll<Ending> {
        let client = &self.client;
        if !self.has_keepalive
            && (client.timer.poll_until(cx, lease.since + KEEPALIVE_AFTER)).is_ready()
        {
            self.has_keepalive = true;
            let _ = net::tcp::keep_alive(server.tcp());
        }
        (self.tunnel).poll(
            cx,
            [&mut self.stream, server],
            client,
            lease,
            &mut self.entry,
        )
    }
}

/// Refuses the client if there is no server for it.
async fn connect(
    stream: &Stream,
    client: &Client,
    routes: &Routes,
    entry: &mut LogEntry,
) -> Option<(Lease, Stream, Token)> {
    let rate = routes.check_rate(entry.matched, entry.client.ip(), None, entry.began);
    let found = match &routes.target(entry.matched).pool {
        _ if rate.is_err() => Err(refuse(Rejection::RateLimit, Rejection::RateLimit.name())),
        Some(pool) => find_server(pool, stream, client, entry).await,
        None => Err(refuse(Rejection::NoRoute, Rejection::NoRoute.name())),
    };
    if let Err((why, ending)) = found {
        if let Some(why) = why {
            client.listener().reject(why);
        }
        if why != Some(Rejection::NoRoute) {
            stream.abort();
        }
        entry.log(routes, None, None, ending);
    }
    found.ok()
}

/// Why a connection gets no server. One whose client went away was not rejected.
type Failure = (Option<Rejection>, Ending);

fn refuse(why: Rejection, reason: &'static str) -> Failure {
    (Some(why), Ending(Side::Evenkeel, reason))
}

async fn find_server(
    pool: &Pool,
    stream: &Stream,
    client: &Client,
    entry: &mut LogEntry,
) -> Result<(Lease, Stream, Token), Failure> {
    let (mut tried, mut arrived) = (Vec::new(), None);
    let mut failure = refuse(Rejection::NoServer, Rejection::NoServer.name());
    loop {
        let ask = Ask {
            client: client.ends.client.ip(),
            key: None,
            cookie: None,
            tried: &tried,
            lasting: true,
            now: clock::now(),
        };
        let arrived = *arrived.get_or_insert(ask.now);
        let mut lease = match pool.pick(ask) {
            Err(Refusal::Full) => {
                let wait = queue::wait_with_connection(pool, ask, arrived, client, stream, entry);
                Box::pin(wait).await.map_err(|unserved| match unserved {
                    Unserved::ClientGone(ending) => (None, ending),
                    Unserved::Refused(Refusal::QueueFull) => {
                        refuse(Rejection::NoServer, "queue_full")
                    }
                    Unserved::Refused(Refusal::QueueTimeout) => {
                        refuse(Rejection::NoServer, "queue_timeout")
                    }
                    Unserved::Refused(_) => failure,
                })?
            }
            picked => picked.map_err(|_| failure)?,
        };
        entry.tries += 1;
        let result = {
            let mut dial = pin!(dial_without_keepalive(
                &lease,
                client.ends,
                client.port,
                Alpn::None,
                &client.timer
            ));
            poll_fn(|cx| match client.slot.phase(cx) {
                Phase::Cut => Poll::Ready(Err(refuse(Rejection::Timeout, Ending::DRAINED.1))),
                _ => dial.as_mut().poll(cx).map(Ok),
            })
            .await?
        };
        match result {
            Ok((server, token)) => {
                let now = clock::now();
                entry.connected(now - lease.since);
                lease.succeeded(now - lease.since, now);
                return Ok((lease, server, token));
            }
            Err(error @ DialError::Local) => failure = refuse(Rejection::Resources, error.name()),
            Err(error) => {
                lease.failed(clock::now());
                failure = refuse(Rejection::NoServer, error.name());
            }
        }
        if entry.tries > lease.config().retries {
            return Err(failure);
        }
        tried.push(lease.server().id);
    }
}
