//! Finds a request a connection to its server, and takes it back afterwards.

use std::{pin::pin, rc::Rc, time::Duration};

use super::{
    dial::dial,
    failure::Failure,
    http1, http2,
    idle::{Lease, Pool},
    owner::Owner,
    private::PrivateConnections,
    server::Upstream,
};
use crate::{
    clock,
    config::HttpVersion,
    http::Request,
    net::{Stream, budget::Token, proxy_protocol::Ends},
    pool::Location,
    proxy::timer::Timer,
    tls::Alpn,
};

/// Which connections that other requests have opened will do.
#[derive(Clone, Copy, PartialEq)]
pub enum Reuse {
    Any,
    /// Only an HTTP/2 connection that opens from now on, so that the requests which leave a dead
    /// one together share the next.
    Recent,
    None,
}

/// Whom a connection is for.
pub struct Wanted<'a> {
    pub pool: &'a Pool,
    pub lease: &'a Lease,
    pub request: &'a Request,
    /// The client connection's number on this worker.
    pub client: u64,
    pub ends: Ends,
    /// The port that the client reached us on.
    pub port: u16,
    pub private: &'a PrivateConnections,
    pub reuse: Reuse,
    pub timer: &'a Timer,
}

/// Starts the request. Also gives the time that connecting took, if it had to.
pub async fn connect(wanted: Wanted<'_>, took: &mut Option<Duration>) -> Result<Upstream, Failure> {
    let (lease, request) = (wanted.lease, wanted.request);
    let logs_in = request.authenticates_connection();
    if logs_in {
        wanted.private.log_in(wanted.pool, lease);
    }
    // Upgrades exist only in HTTP/1.1.
    if lease.config().http_version == HttpVersion::Http2 && request.upgrade().is_none() {
        let (connection, reused) = Box::pin(wanted.find_http2(took)).await?;
        let stream = connection.send(request, reused)?;
        return Ok(Upstream::Http2(Box::new(stream)));
    }
    let (idle, owner) = (&lease.local.idle, wanted.owner(false));
    let kept = || (wanted.private.take(lease)).or_else(|| idle.take_http1(owner, lease.since));
    let mut connection = match (wanted.reuse == Reuse::Any).then(kept).flatten() {
        Some(connection) => connection,
        None => {
            let generation = idle.generation.get();
            let (stream, token) = Box::pin(wanted.dial(Alpn::Http1, took)).await?;
            Box::new(http1::Connection::new(stream, token, owner, generation))
        }
    };
    connection.is_private |= logs_in;
    connection.requires_close_notify =
        (lease.config().tls.as_ref()).is_none_or(|tls| tls.require_close_notify);
    connection.send(request);
    Ok(Upstream::Http1(connection))
}

/// Keeps the connection of an exchange that has ended well, if it can carry another.
pub fn release(upstream: Upstream, lease: &Lease, private: &PrivateConnections, now: Duration) {
    if let Upstream::Http1(mut connection) = upstream
        && connection.is_reusable()
    {
        match connection.is_private {
            true => private.put(lease, connection),
            // Now, lest it keep a server that limits its connections from the next request.
            false if lease.config().idle_timeout.is_zero() => {}
            false => (lease.local.idle).put_http1(connection, now + lease.config().idle_timeout),
        }
    }
}

impl Wanted<'_> {
    fn owner(&self, is_private: bool) -> Owner {
        let is_private = is_private || self.lease.config().proxy_protocol.is_some();
        Owner {
            port: match self.lease.server().location {
                Location::Ip { port, .. } => port.unwrap_or(self.port),
                Location::Unix(_) => 0,
            },
            client: is_private.then_some(self.client),
        }
    }

    async fn dial(
        &self,
        alpn: Alpn,
        took: &mut Option<Duration>,
    ) -> Result<(Stream, Token), Failure> {
        let began = clock::now();
        let dialled = dial(self.lease, self.ends, self.port, alpn, self.timer).await;
        *took = Some(clock::now() - began);
        dialled.map_err(Failure::Dial)
    }

    /// Gives a connection with room for a stream, and whether another request opened it.
    async fn find_http2(
        &self,
        took: &mut Option<Duration>,
    ) -> Result<(Rc<http2::Connection>, bool), Failure> {
        let (idle, owner) = (
            &self.lease.local.idle,
            self.owner(self.private.has_login(self.lease)),
        );
        let opened_since = match self.reuse {
            Reuse::Any => Duration::ZERO,
            Reuse::Recent => clock::now(),
            Reuse::None => return Ok((self.open_http2(owner, took).await?, false)),
        };
        let deadline = self.lease.since + self.lease.config().response_timeout;
        loop {
            match idle.find_http2(owner, opened_since, clock::now()) {
                Some(connection) if connection.has_room() => {
                    return Ok((connection, true));
                }
                Some(connection) => {
                    let learned = pin!(connection.learn_limit());
                    let learned = self.timer.before(deadline, learned).await;
                    learned.ok_or(Failure::Timeout)?;
                }
                None => {
                    let (opening, mut is_ours) = (idle.opening(owner), false);
                    let opened = opening.get_or_init(|| {
                        is_ours = true;
                        self.open_http2(owner, took)
                    });
                    let connection = opened.await.clone()?;
                    if is_ours {
                        return Ok((connection, false));
                    }
                }
            }
        }
    }

    async fn open_http2(
        &self,
        owner: Owner,
        took: &mut Option<Duration>,
    ) -> Result<Rc<http2::Connection>, Failure> {
        let idle = &self.lease.local.idle;
        let generation = idle.generation.get();
        let (stream, token) = Box::pin(self.dial(Alpn::Http2, took)).await?;
        let opened =
            http2::Connection::open(stream, token, owner, self.lease.config().idle_timeout);
        let (reused, sent) = (false, false);
        let connection = (Box::pin(opened).await).map_err(|_| Failure::Closed { reused, sent })?;
        idle.put_http2(&connection, generation);
        Ok(connection)
    }
}
