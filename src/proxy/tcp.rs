//! `tcp` and `tls` listeners: finds a connection a server, and tunnels to it.

use std::{
    future::poll_fn,
    pin::pin,
    task::{Context, Poll},
    time::Duration,
};

use super::{
    handover::batch::{LogFields, SavedTunnel},
    listener::{Client, Ending, LogEntry, Phase, Routes, Side},
    queue::{self, Unserved},
    tunnel::{self, Moving, Tunnel},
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

/// The server, the connection to it, and the right to that descriptor.
type Found = (Lease, Stream, Token);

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
            // An `Option<Ending>` that lived through the second wait would enlarge every task.
            let ending = if let Some(ending) = poll_fn(|cx| this.poll(cx, found)).await {
                ending
            } else if let Some(ending) =
                Box::pin(this.hand_over(found, this.entry.routing_fields(&routes))).await
            {
                ending
            } else {
                return;
            };
            (this.entry).log(&routes, Some(&found.0.server().name), None, ending);
        }
    }
}

/// Goes on with a tunnel that an old process had, also one that began as a WebSocket.
pub fn resume(
    stream: Stream,
    client: Client,
    mut found: Found,
    saved: SavedTunnel,
    unsent: [&[u8]; 2],
) -> impl Future<Output = ()> + use<> {
    let (tunnel, entry) = tunnel::restore(&saved, unsent);
    let fields = (!saved.log.fields.is_empty()).then(|| Box::new(saved.log.fields));
    let mut this = Connection {
        stream,
        client,
        entry,
        tunnel,
        has_keepalive: true,
    };
    async move {
        let ending = if let Some(ending) = poll_fn(|cx| this.poll(cx, &mut found)).await {
            ending
        } else if let Some(ending) =
            Box::pin(this.hand_over(&mut found, fields.as_deref().cloned().unwrap_or_default()))
                .await
        {
            ending
        } else {
            return;
        };
        let (routes, lease) = (this.client.listener().routes(), &found.0);
        let (pool, server) = (Some(&*lease.pool().name), Some(&*lease.server().name));
        (this.entry).log_in_pool(&routes, pool, server, fields.as_deref(), ending);
    }
}

impl Connection {
    /// Gives the ending, unless the connection has moved to the newest process.
    async fn hand_over(
        &mut self,
        (lease, server, _): &mut Found,
        log_fields: LogFields,
    ) -> Option<Ending> {
        if !self.has_keepalive {
            let _ = net::tcp::keep_alive(server.tcp());
        }
        let moving = Moving {
            tunnel: &mut self.tunnel,
            downstream: &mut self.stream,
            upstream: server,
            client: &self.client,
            lease,
            entry: &mut self.entry,
            log_fields,
        };
        moving.run().await
    }

    /// Gives `None` when it is time to hand the connection over.
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        (lease, server, _): &mut Found,
    ) -> Poll<Option<Ending>> {
        let client = &self.client;
        if !self.has_keepalive
            && (client.timer.poll_until(cx, lease.since + KEEPALIVE_AFTER)).is_ready()
        {
            self.has_keepalive = true;
            let _ = net::tcp::keep_alive(server.tcp());
        }
        let streams = [&mut self.stream, &mut *server];
        match (self.tunnel).poll(cx, streams, client, lease, &mut self.entry) {
            Poll::Pending if tunnel::should_move(client, [&self.stream, server]) => {
                Poll::Ready(None)
            }
            polled => polled.map(Some),
        }
    }
}

/// Refuses the client if there is no server for it.
async fn connect(
    stream: &Stream,
    client: &Client,
    routes: &Routes,
    entry: &mut LogEntry,
) -> Option<Found> {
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
) -> Result<Found, Failure> {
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
