//! What hyper calls with each HTTP/1 request, and the body that it gets back.

use std::{
    convert::Infallible,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll},
};

use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, Version, header::CONNECTION};
use hyper::body::{Body, Incoming, SizeHint};

use super::{
    Error,
    attempt::Task,
    client::Client,
    exchange::{Answer, Exchange},
    flow::Next,
    interim,
    problem::Problem,
    reply::Reply,
    upload::Inbound,
};
use crate::{clock, proxy::gate::Phase};

pub struct Service(pub Rc<Client>);

impl hyper::service::Service<Request<Incoming>> for Service {
    type Response = Response<Outbound>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Response<Outbound>, Infallible>>>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let client = self.0.clone();
        let (head, body) = request.into_parts();
        client.has_floor.set(true);
        client.moved.set(true);
        client.uploading.set(!body.is_end_stream());
        let takes_hints = head.version == Version::HTTP_11;
        let mut exchange = Exchange::new(&client, head, Inbound::Http1(body));
        Box::pin(async move {
            let inform = |hint| {
                if let Some(hint) = interim::screen(hint, &client).filter(|_| takes_hints) {
                    interim::queue_http1(&hint, &client);
                }
            };
            let task = Task {
                alarm: &client.caller.alarm,
                inform: &inform,
            };
            let answer = exchange.answer(task).await;
            Ok(respond(client, exchange, answer))
        })
    }
}

fn respond(client: Rc<Client>, exchange: Exchange, answer: Answer) -> Response<Outbound> {
    let refused = matches!(&answer, Err(problem) if problem.error == Problem::MALFORMED.error);
    let (mut head, reply) = exchange.respond(answer).into_parts();
    let switching = head.status == StatusCode::SWITCHING_PROTOCOLS;
    if switching {
        // Counted now: how long a tunnel lasts is not how long a request took.
        let record = &reply.record;
        let took = clock::now().saturating_sub(record.account.began);
        let requests = record.front.requests(record.account.way);
        requests.count(record.status, took);
    } else if refused || client.uploading.get() || client.gate().phase() != Phase::Open {
        // The rest of an unread body could not be told from the next request.
        head.headers
            .insert(CONNECTION, HeaderValue::from_static("close"));
    }
    client.reply.replace(Some(reply));
    let body = Outbound {
        client: (!switching).then_some(client),
        failure: None,
    };
    Response::from_parts(head, body)
}

/// hyper's view of [`Client::reply`]. hyper does not poll a body while the client takes no more,
/// so the reply is kept where the connection's task can reach it too.
pub struct Outbound {
    /// `None` for an upgrade, whose reply outlives this.
    client: Option<Rc<Client>>,
    failure: Option<Error>,
}

impl Outbound {
    fn ask<T>(&self, question: impl FnOnce(&mut Reply) -> T) -> Option<T> {
        self.client
            .as_ref()?
            .reply
            .borrow_mut()
            .as_mut()
            .map(question)
    }
}

impl Body for Outbound {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Next {
        if self.failure.is_some() {
            return Poll::Ready(self.failure.take().map(Err));
        }
        match self.ask(|reply| Pin::new(reply).poll_frame(cx)) {
            // hyper drops what it has not written when a body fails, so it gets a turn first.
            Some(Poll::Ready(Some(Err(error)))) => {
                self.failure = Some(error);
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            next => next.unwrap_or(Poll::Ready(None)),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.failure.is_none() && self.ask(|reply| reply.is_end_stream()).unwrap_or(true)
    }

    fn size_hint(&self) -> SizeHint {
        self.ask(|reply| reply.size_hint()).unwrap_or_default()
    }
}

impl Drop for Outbound {
    fn drop(&mut self) {
        if let Some(client) = &self.client {
            client.reply.take();
        }
    }
}
