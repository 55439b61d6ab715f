//! Sends the client a server's response, and the server the rest of the request's body.

use std::{
    cell::Cell,
    future::poll_fn,
    task::{Context, Poll, ready},
    time::Duration,
};

use h2::Reason;

use super::{
    deadline::Wait,
    downstream::{After, Downstream},
    end::{End, Upgraded},
    forward::Forwarded,
    headers::add_debug_headers,
    pump::{Flow, Pump, PumpError},
    state::Exchange,
};
use crate::{
    clock,
    http::Response,
    proxy::{
        listener::{Ending, Side},
        stream::{BodyError, ReadAhead},
        upstream::{self, Lease, Upstream},
    },
};

/// A response's body on its way to the client.
struct Download {
    pump: Pump,
    ahead: Option<Box<ReadAhead>>,
    /// The response told the client that its connection closes.
    is_closing: bool,
    /// The request's body broke, so the server may break off too.
    is_upload_broken: bool,
}

/// Why a response was not sent to its end.
type Broken = (Ending, End);

impl<D: Downstream> Exchange<'_, D> {
    pub async fn relay(&mut self, forwarded: &mut Forwarded) -> Result<(), End> {
        let Forwarded {
            lease,
            upstream,
            response,
        } = forwarded;
        if self.report.routes.config().debug_headers {
            add_debug_headers(&mut response.fields, lease);
        }
        let after = self.settle_upload(response, upstream);
        let mut download = Download {
            pump: Pump::default(),
            ahead: self.measure_body(response, upstream),
            is_closing: after == After::Close,
            is_upload_broken: false,
        };
        let result = match self.send_headers(response, after) {
            Ok(()) => poll_fn(|cx| self.poll_bodies(cx, lease, upstream, &mut download)).await,
            Err(_) => Err((Ending::CLIENT_CLOSED, End::Reset(Reason::INTERNAL_ERROR))),
        };
        self.report.entry.bytes_in = self.upload.replay.received;
        self.report.entry.bytes_out = download.pump.moved;
        result.map_err(|(ending, end)| {
            self.report.ending.get_or_insert(ending);
            end
        })
    }

    /// Keeps the server's connection for another request or for a tunnel, or else resets it.
    pub fn finish(mut self, forwarded: Forwarded, relayed: Result<(), End>) -> End {
        let Forwarded {
            lease,
            upstream,
            response,
        } = forwarded;
        if let Err(end) = relayed {
            upstream.abort();
            return end;
        }
        let now = clock::now();
        // How long a tunnel lasts is not how long its request took.
        self.report.count(now);
        match response.is_upgrade() {
            true if self.upload.is_stopped => End::Reset(Reason::CANCEL),
            true => End::Upgraded(Box::new(Upgraded {
                report: self.report,
                lease,
                upstream,
            })),
            false if lease.is_cut() => {
                upstream.abort();
                End::Complete
            }
            false => {
                upstream::release(upstream, &lease, &self.client.private, now);
                End::Complete
            }
        }
    }

    /// A server may respond before it has the whole request. Whatever the client still sends is
    /// passed on, but after an error the client may well send no more.
    fn settle_upload(&mut self, response: &Response, upstream: &Upstream) -> After {
        let is_refusal = response.status.as_u16() >= 300;
        match self.upload.awaits_continue() {
            true if is_refusal => self.upload.is_stopped = true,
            // The server has accepted a body that the client would otherwise never send.
            true => self.send_continue(),
            false => {}
        }
        // A login's challenge is of no use on another connection.
        let may_end = self.upload.is_stopped || is_refusal && !upstream.is_private();
        match may_end && !self.upload.replay.is_complete() {
            true => After::Close,
            false => After::Continue,
        }
    }

    /// Moves both bodies until both have ended.
    fn poll_bodies(
        &mut self,
        cx: &mut Context<'_>,
        lease: &mut Lease,
        upstream: &mut Upstream,
        download: &mut Download,
    ) -> Poll<Result<(), Broken>> {
        let server_out = || Err((Ending::SERVER_OUT, End::Reset(Reason::INTERNAL_ERROR)));
        if lease.is_cut() {
            return Poll::Ready(server_out());
        }
        if self.poll_upload(cx, upstream).is_err() {
            download.is_upload_broken = true;
            upstream.stop_upload();
        }
        let pumped = match &mut download.ahead {
            Some(ahead) => self.poll_download(cx, &mut download.pump, &mut ahead.before(upstream)),
            None => self.poll_download(cx, &mut download.pump, upstream),
        };
        match pumped {
            Poll::Ready(Ok(())) => {
                self.report.ending = Some(Ending::COMPLETE);
                if self.upload.is_stopped
                    || self.upload.flow() == Flow::Done && upstream.poll_drain(cx).is_ready()
                {
                    return Poll::Ready(Ok(()));
                }
            }
            Poll::Ready(Err(PumpError::Sink)) => return Poll::Ready(Err(self.sink_closed(cx))),
            Poll::Ready(Err(PumpError::Source(error))) => {
                return Poll::Ready(Err(truncated(error, lease, download.is_upload_broken)));
            }
            Poll::Pending => {}
        }
        if lease.poll_cut(cx).is_ready() {
            return Poll::Ready(server_out());
        }
        let wait = Wait::after_response(download.pump.flow, download.is_closing);
        let downloaded = download.pump.moved + self.downstream.sent();
        let ending = match self.downstream.poll_gone(cx) {
            Poll::Ready(ending) => ending,
            Poll::Pending => {
                ready!(self.poll_deadline(cx, wait, Some((lease, upstream)), downloaded));
                Ending::IDLE
            }
        };
        Poll::Ready(Err(match download.pump.flow {
            // The client has its response, and loses only the rest of its upload.
            Flow::Done if ending == Ending::IDLE => (ending, End::Complete),
            _ => (ending, End::Reset(Reason::CANCEL)),
        }))
    }

    fn sink_closed(&mut self, cx: &mut Context<'_>) -> Broken {
        let ending = match self.downstream.poll_gone(cx) {
            Poll::Ready(ending) => ending,
            Poll::Pending => Ending::CLIENT_CLOSED,
        };
        (ending, End::Reset(Reason::CANCEL))
    }
}

fn truncated(error: BodyError, lease: &mut Lease, is_clients_fault: bool) -> Broken {
    // Only the codes that gRPC gives a meaning pass from server to client. Others could say that
    // a cut body is complete (NO_ERROR), or that the request had no effect (REFUSED_STREAM).
    const PASSED: [Reason; 3] = [
        Reason::CANCEL,
        Reason::ENHANCE_YOUR_CALM,
        Reason::INADEQUATE_SECURITY,
    ];
    let end = End::Truncated(match error {
        BodyError::Reset(reason) if PASSED.contains(&reason) => reason,
        _ => Reason::INTERNAL_ERROR,
    });
    if is_clients_fault {
        return (Ending(Side::Client, "http_request_error"), end);
    }
    let now = clock::now();
    lease.failed(now);
    if error == BodyError::NoCloseNotify {
        warn_of_missing_close_notify(lease, now);
    }
    (Ending(Side::Server, "http_response_incomplete"), end)
}

fn warn_of_missing_close_notify(lease: &Lease, now: Duration) {
    thread_local!(static NEXT: Cell<Duration> = const { Cell::new(Duration::ZERO) });
    if now >= NEXT.get() {
        NEXT.set(now + Duration::from_secs(60));
        tracing::warn!(
            server = %lease.server().name,
            "a response with no length ended without TLS close_notify, so it may be incomplete; \
             to accept that, set tls.require_close_notify = false on the pool"
        );
    }
}
