//! Picks servers for a request, and tries them until one's response stands.

use std::time::Duration;

use super::{
    attempt::Failed,
    deadline::Wait,
    downstream::Downstream,
    error::ProxyError,
    retry::{self, Facts, Retry},
    split::key_of,
    state::Exchange,
    sticky::StickyCookie,
};
use crate::{
    balance, clock,
    config::{self, HttpVersion, Strategy},
    http::{Name, Request, Response},
    pool::{Ask, Refusal},
    proxy::{
        listener::Ending,
        queue::{self, Unserved},
        upstream::{Lease, Pool, Reuse, Upstream},
    },
};

/// A server that closes after waiting this long in all for the client's body is not blamed.
const CLIENT_STALL: Duration = Duration::from_secs(1);

/// A server's response, whose body has yet to be read.
pub struct Forwarded {
    pub lease: Lease,
    pub upstream: Upstream,
    pub response: Response,
}

pub enum Stop {
    Error(ProxyError),
    ClientGone(Ending),
}

impl<D: Downstream> Exchange<'_, D> {
    pub async fn forward(&mut self, request: &mut Request, pool: &Pool) -> Result<Forwarded, Stop> {
        let (key, cookie) = pool.with_config(|config| self.prepare(request, pool, config));
        // A challenge must find the connection open, which it would not after a withheld body.
        if self.upload.expects_continue && request.authenticates_connection() {
            request.fields.remove(Name::Expect);
            self.send_continue();
        }
        let client = self.client;
        let ask = Ask {
            client: self.report.entry.client.ip(),
            key,
            cookie: (client.private.server(pool))
                .or(cookie.as_ref().and_then(StickyCookie::server)),
            tried: &[],
            lasting: request.upgrade().is_some(),
            now: self.report.entry.began,
        };
        let mut lease = match pool.pick(ask) {
            Err(Refusal::Full) => Box::pin(self.wait_in_queue(pool, ask)).await?,
            picked => picked.map_err(|it| Stop::Error(it.into()))?,
        };
        let (mut tried, mut reuse) = (Vec::new(), Reuse::Any);
        loop {
            self.report.trying(&lease, tried.len());
            let result = self.attempt(request, pool, &mut lease, reuse).await;
            let now = clock::now();
            let (facts, took) = (
                self.facts(request, &lease, now),
                self.waited(Wait::is_for_server, now),
            );
            let (outcome, retry) = match result {
                Ok((upstream, response)) => {
                    self.report.responded(took);
                    let retry = judge_response(&response, facts, &mut lease, took, now);
                    (Ok((upstream, response)), retry)
                }
                Err(Failed::Server(failure)) => {
                    let verdict = retry::decide(failure, facts);
                    if verdict.blames_server {
                        lease.failed(now);
                    }
                    (Err(Stop::Error(failure.into())), verdict.retry)
                }
                Err(Failed::Client(error)) => return Err(Stop::Error(error)),
                Err(Failed::ClientGone(ending)) => {
                    lease.cancelled(took, now);
                    return Err(Stop::ClientGone(ending));
                }
            };
            match retry {
                Retry::NewConnection => {
                    reuse = if reuse == Reuse::Any {
                        Reuse::Recent
                    } else {
                        Reuse::None
                    };
                    continue;
                }
                Retry::WithoutUpgrade => {
                    request.ignore_upgrade();
                    continue;
                }
                Retry::OtherServer if (tried.len() as u32) < lease.config().retries => {
                    tried.push(lease.server().id);
                    let tried = &tried[..];
                    match (pool.pick(Ask { tried, now, ..ask }), &outcome) {
                        (Ok(next), _) => {
                            (lease, reuse) = (next, Reuse::Any);
                            continue;
                        }
                        (Err(Refusal::Full), &Err(Stop::Error(failure))) => {
                            // Two retries that kept their leases could wait for each other.
                            drop(lease);
                            let wait = Box::pin(self.wait_in_queue(pool, Ask { tried, ..ask }));
                            (lease, reuse) = match wait.await {
                                Ok(next) => (next, Reuse::Any),
                                Err(Stop::Error(_)) => return Err(Stop::Error(failure)),
                                Err(gone) => return Err(gone),
                            };
                            continue;
                        }
                        _ => {}
                    }
                }
                Retry::OtherServer | Retry::No => {}
            }
            let (upstream, mut response) = outcome?;
            if let Some(cookie) = cookie {
                cookie.renew(&lease, &mut response.fields, client.is_tls);
            }
            return Ok(Forwarded {
                lease,
                upstream,
                response,
            });
        }
    }

    /// `ask` has the time at which the request arrived.
    async fn wait_in_queue(&mut self, pool: &Pool, ask: Ask<'_>) -> Result<Lease, Stop> {
        let (downstream, entry) = (&mut *self.downstream, &mut self.report.entry);
        let waited = queue::wait(pool, ask, ask.now, self.timer, entry, |cx| {
            downstream.poll_gone_from_queue(cx)
        });
        waited.await.map_err(|unserved| match unserved {
            Unserved::Refused(refusal) => Stop::Error(refusal.into()),
            Unserved::ClientGone(ending) => Stop::ClientGone(ending),
        })
    }

    /// Gives the request's hash key and its sticky cookie.
    fn prepare(
        &mut self,
        request: &Request,
        pool: &Pool,
        config: &config::Pool,
    ) -> (Option<u64>, Option<StickyCookie>) {
        let fields = &request.fields;
        if request.framing.has_body() {
            // An HTTP/2 server can say that it did not process a request, whatever its method.
            if request.method.is_idempotent() || config.http_version == HttpVersion::Http2 {
                self.upload.replay.keep_copy();
            }
            self.upload.expects_continue = fields.has(Name::Expect);
            self.is_grpc = fields.is_grpc();
        }
        let hashes = config.strategy == Strategy::Hash;
        let key = hashes.then(|| key_of(request, &config.hash_key)).flatten();
        let is_shared = (self.report.routes.target(self.report.entry.matched)).shares_cookie_name;
        let cookie = StickyCookie::read(&pool.pool.name, config, is_shared, fields);
        (key.map(balance::key), cookie)
    }

    fn facts(&self, request: &Request, lease: &Lease, now: Duration) -> Facts {
        Facts {
            is_idempotent: request.method.is_idempotent(),
            has_whole_body: self.upload.replay.can_repeat(),
            is_client_stalled: self.waited_for_client(now) >= CLIENT_STALL,
            is_other_protocol: request.upgrade().is_some()
                && lease.config().http_version == HttpVersion::Http2,
        }
    }
}

/// Tells the pool of a response, and says whether another server is to be asked.
fn judge_response(
    response: &Response,
    facts: Facts,
    lease: &mut Lease,
    took: Duration,
    now: Duration,
) -> Retry {
    let status = response.status.as_u16();
    if facts.is_other_protocol && status >= 400 {
        lease.abstain();
    }
    lease.answered(status, took, now);
    match lease.config().retry_status.contains(status) && facts.may_repeat(true) {
        true => Retry::OtherServer,
        false => Retry::No,
    }
}
