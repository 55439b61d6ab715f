//! One try of one request on one server.

mod http1;
mod http2;

use std::{
    future::poll_fn,
    task::{Context, Poll},
    time::Duration,
};

use http::{
    Response, Version,
    header::{CONTENT_LENGTH, TRANSFER_ENCODING},
    request::Parts,
};

pub use http2::Opening;

use super::{
    headers::Wishes, inspect, interim::Hint, problem::Problem, record::Record, reply::Download,
};
use crate::{
    clock,
    config::HttpVersion,
    net::{Stream, budget::Token},
    proxy::{
        Lease,
        alarm::Alarm,
        dial::{DialError, dial},
        shelf::Owner,
    },
    tls::Alpn,
};

/// What the task that serves a request lends to it.
#[derive(Clone, Copy)]
pub struct Task<'a> {
    pub alarm: &'a Alarm,
    /// Sends the client an informational response.
    pub inform: &'a dyn Fn(Hint),
}

#[derive(Clone, Copy)]
pub enum Failure {
    Dial(DialError),
    /// The connection died before any answer.
    Died {
        reused: bool,
        sent: bool,
    },
    /// The server was taken out before any answer.
    Cut,
    /// No other server is tried.
    Final(Problem),
}

pub struct Attempt<'a> {
    pub record: &'a mut Record,
    pub lease: &'a mut Lease,
    pub task: Task<'a>,
    /// If the request may be sent again, this is left in place, or `written` stands for it.
    pub head: &'a mut Option<Parts>,
    pub written: &'a mut Option<Vec<u8>>,
    pub wishes: &'a Wishes,
    pub idempotent: bool,
    /// Whether a shelved connection will do.
    pub reuse: bool,
    /// When the server was handed the last of the request so far.
    pub sent_at: Duration,
}

impl Attempt<'_> {
    pub async fn run(&mut self) -> Result<Response<Download>, Failure> {
        // Upgrades exist only in HTTP/1.1.
        let result = if self.lease.config().http_version == HttpVersion::Http2
            && self.wishes.upgrade.is_none()
        {
            Box::pin(self.over_http2()).await
        } else {
            self.over_http1().await
        };
        self.record.set_waiting(false);
        let failure = match (result, self.record.upload.fault()) {
            (Ok(response), _) => {
                let now = clock::now();
                let took = now.saturating_sub(self.sent_at);
                self.lease.answered(response.status().as_u16(), took, now);
                if let Some(details) = &mut self.record.details {
                    details.request.response_ms = Some(crate::proxy::access::millis(took));
                }
                return Ok(response);
            }
            (Err(_), Some(fault)) => return Err(Failure::Final(fault)),
            (Err(failure), None) => failure,
        };
        // A 4xx is the client's fault.
        if matches!(failure, Failure::Final(problem) if problem.status.is_server_error()) {
            self.lease.failed(clock::now());
        }
        Err(failure)
    }

    fn owner(&self) -> Owner {
        let client = &self.record.client;
        Owner {
            port: self.lease.server().address(client.caller.port).port(),
            client: self.lease.config().proxy_protocol.map(|_| client.id),
        }
    }

    async fn dial(&mut self, alpn: Alpn) -> Result<(Stream, Token), Failure> {
        self.record.set_waiting(true);
        let began = clock::now();
        let dialled = Box::pin(dial(
            self.lease,
            &self.record.client.caller,
            alpn,
            self.task.alarm,
        ))
        .await;
        self.record.account.connected(clock::now() - began);
        dialled.map_err(Failure::Dial)
    }

    /// Drives a request until its response's head, or until there is no more waiting for it.
    async fn wait<T>(
        &mut self,
        mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Result<T, Failure> {
        let (mut progress, mut limit) = (None, None);
        self.sent_at = Duration::MAX;
        poll_fn(|cx| {
            if let Poll::Ready(answer) = poll(cx) {
                return Poll::Ready(Ok(answer));
            }
            if self.lease.poll_cut(cx).is_ready() {
                return Poll::Ready(Err(Failure::Cut));
            }
            if self.record.client.hung_up.get() {
                self.lease.abstain();
            }
            let upload = &self.record.upload;
            let (starved, read) = (upload.is_starved(), upload.bytes_read());
            if progress.replace((starved, read)) != Some((starved, read)) {
                limit = self.start_waiting(starved);
            }
            match limit {
                Some((deadline, problem)) => {
                    let passed = self.task.alarm.poll_until(cx, deadline);
                    passed.map(|()| Err(Failure::Final(problem)))
                }
                None => Poll::Pending,
            }
        })
        .await
    }

    /// Gives the deadline of whoever must move next, and the answer if it passes.
    fn start_waiting(&mut self, for_client: bool) -> Option<(Duration, Problem)> {
        self.record.set_waiting(!for_client);
        if !for_client {
            self.sent_at = clock::now();
            let deadline = self.sent_at + self.lease.config().response_timeout;
            return Some((deadline, Problem::NO_ANSWER));
        }
        self.sent_at = Duration::MAX;
        // An HTTP/1 client's silence is its connection's, which has its own watch.
        let record = &*self.record;
        (record.version == Version::HTTP_2 && !record.is_grpc).then(|| {
            (
                clock::now() + record.front.config().idle(),
                Problem::BODY_TIMEOUT,
            )
        })
    }
}

/// Leaves an answer with one `Content-Length` at most, and gives it.
fn settle_length<B>(response: &mut Response<B>) -> Result<Option<u64>, Failure> {
    let lengthless = matches!(response.status().as_u16(), 101 | 204);
    let headers = response.headers_mut();
    if lengthless || headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    inspect::settle_length(headers).map_err(|_| Failure::Final(Problem::BAD_ANSWER))
}
