//! One try on one server: from finding a connection until the response's headers.

use std::{
    future::poll_fn,
    pin::pin,
    task::{Context, Poll, ready},
};

use http::StatusCode;

use super::{deadline::Wait, downstream::Downstream, error::ProxyError, state::Exchange};
use crate::{
    http::{Framing, Request, Response},
    proxy::{
        listener::Ending,
        upstream::{self, Failure, Lease, Pool, Upstream, Wanted},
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
        may_reuse: bool,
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
            may_reuse,
            timer: self.timer,
        };
        let connected = {
            let mut connect = pin!(upstream::connect(wanted, &mut took));
            poll_fn(|cx| match connect.as_mut().poll(cx) {
                Poll::Ready(connected) => Poll::Ready(connected.map_err(Failed::Server)),
                Poll::Pending => self.poll_gone(cx),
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
            let uploaded = self.upload.poll(cx, self.downstream, upstream);
            if let Err(error) = uploaded {
                // A reset from the client breaks its body too.
                let _: Poll<()> = self.poll_gone(cx)?;
                return Poll::Ready(Err(Failed::Client(error.into())));
            }
            let mut interim = 0..MAX_INTERIM;
            while let Poll::Ready(response) = upstream.poll_response(cx, request) {
                let response = response.map_err(Failed::Server)?;
                if !response.is_interim() {
                    return Poll::Ready(Ok(response));
                } else if interim.next().is_some() {
                    self.pass_interim(&response);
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
            let _: Poll<()> = self.poll_gone(cx)?;
            let wait = Wait::before_response(self.upload.flow(), self.upload.awaits_continue());
            ready!(self.poll_deadline(cx, wait, Some((lease, upstream)), 0));
            match wait {
                Wait::Continue => {
                    self.pass_interim(&Response::new(StatusCode::CONTINUE, Framing::Omitted(None)));
                }
                Wait::RequestBody => {
                    return Poll::Ready(Err(Failed::Client(ProxyError::BODY_TIMEOUT)));
                }
                _ => return Poll::Ready(Err(Failed::Server(Failure::Timeout))),
            }
        }
    }

    /// A client gets one 100, and only if it asked.
    fn pass_interim(&mut self, response: &Response) {
        if response.status != StatusCode::CONTINUE
            || std::mem::take(&mut self.upload.expects_continue)
        {
            self.downstream.send_interim(response);
        }
    }

    fn poll_gone<T>(&mut self, cx: &mut Context<'_>) -> Poll<Result<T, Failed>> {
        (self.downstream.poll_gone(cx)).map(|ending| Err(Failed::ClientGone(ending)))
    }
}
