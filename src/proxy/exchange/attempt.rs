//! One try on one server: from finding a connection until the response's headers.

use std::{
    future::poll_fn,
    pin::pin,
    task::{Context, Poll, ready},
};

use http::StatusCode;

use super::{deadline::Wait, downstream::Downstream, error::ProxyError, state::Exchange};
use crate::{
    http::{Request, Response, edits},
    proxy::{
        listener::Ending,
        upstream::{self, Failure, Lease, Pool, Reuse, Upstream, Wanted},
    },
};

/// Interim responses that are passed on at one wake-up. More are only a flood.
const MAX_INTERIM: usize = 16;

/// Why a try gave no response.
pub enum Failed {
    Server(Failure),
    /// The request's body is broken, too large or too slow.
    Client(ProxyError),
    ClientGone(Ending),
}

impl<D: Downstream> Exchange<'_, D> {
    pub async fn attempt(
        &mut self,
        request: &Request,
        pool: &Pool,
        lease: &mut Lease,
        reuse: Reuse,
    ) -> Result<(Upstream, Response), Failed> {
        self.restart_deadline();
        self.upload.restart();
        let (client, mut took) = (self.client, None);
        let wanted = Wanted {
            pool,
            lease,
            request,
            client: client.id,
            ends: client.tcp.ends,
            port: client.tcp.port,
            private: &client.private,
            reuse,
            timer: self.timer,
        };
        let connected = {
            let mut connect = pin!(upstream::connect(wanted, &mut took));
            poll_fn(|cx| match connect.as_mut().poll(cx) {
                Poll::Ready(connected) => Poll::Ready(connected.map_err(Failed::Server)),
                Poll::Pending => self
                    .downstream
                    .poll_gone(cx)
                    .map(|it| Err(Failed::ClientGone(it))),
            })
            .await
        };
        if let Some(took) = took {
            self.report.entry.connected(took);
        }
        let mut upstream = connected?;
        match poll_fn(|cx| self.poll_response(cx, request, lease, &mut upstream)).await {
            Ok(response) => Ok((upstream, response)),
            Err(failed) => {
                upstream.abort();
                Err(failed)
            }
        }
    }

    /// Sends the request's body while it waits for the final response.
    fn poll_response(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request,
        lease: &mut Lease,
        upstream: &mut Upstream,
    ) -> Poll<Result<Response, Failed>> {
        loop {
            if let Err(error) = self.poll_upload(cx, upstream) {
                // A reset from the client breaks its body too.
                return Poll::Ready(Err(match self.downstream.poll_gone(cx) {
                    Poll::Ready(ending) => Failed::ClientGone(ending),
                    Poll::Pending => Failed::Client(error.into()),
                }));
            }
            let mut interim = 0..MAX_INTERIM;
            while let Poll::Ready(response) = upstream.poll_response(cx, request) {
                let response = response.map_err(Failed::Server)?;
                if !response.is_interim() {
                    return Poll::Ready(Ok(response));
                } else if interim.next().is_some() {
                    self.pass_interim(response);
                }
            }
            if lease.poll_cut(cx).is_ready() {
                return Poll::Ready(Err(Failed::Server(Failure::ServerOut)));
            }
            if request.method.is_idempotent()
                && self.upload.replay.can_repeat()
                && upstream.poll_stale(cx).is_ready()
            {
                let (reused, sent) = (true, true);
                return Poll::Ready(Err(Failed::Server(Failure::Closed { reused, sent })));
            }
            if let Poll::Ready(ending) = self.downstream.poll_gone(cx) {
                return Poll::Ready(Err(Failed::ClientGone(ending)));
            }
            let wait = Wait::before_response(self.upload.flow(), self.upload.awaits_continue());
            ready!(self.poll_deadline(cx, wait, Some((lease, upstream)), 0));
            match wait {
                Wait::Continue => self.send_continue(),
                Wait::RequestBody => {
                    return Poll::Ready(Err(Failed::Client(ProxyError::BODY_TIMEOUT)));
                }
                _ => return Poll::Ready(Err(Failed::Server(Failure::Timeout))),
            }
        }
    }

    fn pass_interim(&mut self, mut response: Response) {
        if response.status == StatusCode::CONTINUE {
            return self.send_continue();
        }
        let all = self.report.routes.response_edits(self.report.entry.matched);
        for own in all.into_iter().flatten() {
            edits::remove(&mut response.fields, own);
        }
        self.downstream.send_interim(&response);
    }
}
