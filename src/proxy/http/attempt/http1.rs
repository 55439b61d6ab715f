//! A try over HTTP/1.1.

use std::{
    pin::pin,
    task::{Context, Poll, Waker},
};

use http::{
    HeaderValue, Request, Response, StatusCode, Version,
    header::{CONNECTION, TE, TRANSFER_ENCODING, UPGRADE},
};
use hyper::body::Body;
use tokio::task::unconstrained;

use super::{Attempt, Failure, settle_length};
use crate::{
    proxy::http::{Link1, inspect, problem::Problem, reply::Download, upload::Upload},
    tls::Alpn,
};

impl Attempt<'_> {
    pub(super) async fn over_http1(&mut self) -> Result<Response<Download>, Failure> {
        let (owner, shelf) = (self.owner(), &self.lease.seat.shelf);
        let era = shelf.era.get();
        let shelved = self
            .reuse
            .then(|| shelf.take(owner, self.lease.since))
            .flatten();
        let reused = shelved.is_some();
        let mut link = match shelved {
            Some(link) => link,
            None => {
                let (stream, token) = self.dial(Alpn::Http1).await?;
                let opened = Box::pin(Link1::open(stream, token, owner, era)).await;
                opened.map_err(|_| Failure::Died {
                    reused,
                    sent: false,
                })?
            }
        };

        link.signs.heard.set(false);
        let inform = self.task.inform;
        let bare = self.record.upload.is_end_stream();
        link.signs.wants_copy.set(self.idempotent && bare);
        let request = self.request_for_http1(self.idempotent && !bare)?;
        let mut response = pin!(unconstrained(link.sender.try_send_request(request)));
        let answer = self
            .wait(|cx| {
                let closed = link.poll(cx).is_ready();
                link.signs.hints.take().into_iter().for_each(inform);
                // Only that poll can bring it, so a waker here would just wake us a second time.
                match response
                    .as_mut()
                    .poll(&mut Context::from_waker(Waker::noop()))
                {
                    Poll::Pending if closed => Poll::Ready(Err(None)),
                    polled => polled.map_err(|error| Some(Box::new(error))),
                }
            })
            .await;
        *self.written = link.signs.copy.take();
        match answer {
            Ok(Ok(mut response)) if self.is_sound(&response) => {
                settle_length(&mut response)?;
                Ok(response.map(|body| Download::Http1(body, link)))
            }
            Ok(Err(Some(mut error))) if error.message().is_some() => {
                let unsent = error.take_message().map(|request| request.into_parts().0);
                *self.head = self.head.take().or(unsent);
                Err(Failure::Died {
                    reused,
                    sent: false,
                })
            }
            Ok(Err(Some(error))) if error.error().is_parse_too_large() => {
                Err(Failure::Final(Problem::ANSWER_TOO_LARGE))
            }
            Ok(Err(_)) if !link.signs.heard.get() => Err(Failure::Died { reused, sent: true }),
            Ok(_) => Err(Failure::Final(Problem::BAD_ANSWER)),
            Err(failure) => {
                link.abort();
                Err(failure)
            }
        }
    }

    fn request_for_http1(&mut self, keep_head: bool) -> Result<Request<Upload>, Failure> {
        let head = if keep_head {
            self.head.clone()
        } else {
            self.head.take()
        };
        let head = head.ok_or(Failure::Final(Problem::TERMINATED))?;
        let mut request = Request::from_parts(head, self.record.upload.again());
        *request.version_mut() = Version::HTTP_11;
        // Without this, hyper would send a GET with no body at all.
        if request.body().size_hint().exact().is_none() {
            request
                .headers_mut()
                .insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        let headers = request.headers_mut();
        if let Some(protocol) = &self.wishes.upgrade {
            headers.insert(UPGRADE, protocol.clone());
            headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
        } else if self.wishes.trailers {
            headers.insert(TE, HeaderValue::from_static("trailers"));
            headers.insert(CONNECTION, HeaderValue::from_static("TE"));
        }
        Ok(request)
    }

    fn is_sound<B>(&self, response: &Response<B>) -> bool {
        let agreed =
            response.status() != StatusCode::SWITCHING_PROTOCOLS || self.wishes.upgrade.is_some();
        agreed && inspect::is_plain_coding(response.headers())
    }
}
