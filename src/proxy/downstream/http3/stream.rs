//! The task that serves one request of an HTTP/3 client.

use std::{
    future::poll_fn,
    rc::Rc,
    task::{Poll, ready},
    time::Duration,
};

use h2::Reason;
use quinn_proto::StreamId;
use tokio::task::{spawn_local, yield_now};

use super::responder::{Responder, Shared};
use crate::{
    http::http3::Code,
    proxy::{
        exchange::{self, Downstream, End},
        timer::Timer,
    },
};

pub fn start(shared: &Rc<Shared>, id: StreamId, opened: Duration) {
    let mut responder = Responder::new(shared.clone(), id);
    let shared = shared.clone();
    // Boxed first, or it would be copied several times on its way into the task.
    spawn_local(Box::pin(async move {
        let (client, timer) = (&shared.client, Timer::default());
        let request = poll_fn(|cx| {
            if let Poll::Ready(request) = responder.poll_request(cx) {
                return Poll::Ready(request);
            }
            if responder.poll_gone(cx).is_pending() {
                let listener = client.tcp.listener();
                let timeout = listener.timeout(listener.routes().config().header_timeout);
                ready!(timer.poll_until(cx, opened + timeout));
            }
            Poll::Ready(None)
        });
        let end = match &mut request.await {
            None => return responder.reset(Code::H3_REQUEST_INCOMPLETE),
            Some(request) if responder.is_cancelled() => {
                exchange::report_cancelled(client, request.as_ref().ok());
                return responder.reset(Code::H3_REQUEST_CANCELLED);
            }
            Some(Ok(request)) => exchange::run(client, &mut responder, &timer, request).await,
            Some(Err(invalid)) => {
                let error = (*invalid).into();
                Box::pin(exchange::refuse(client, &mut responder, &timer, error)).await
            }
        };
        if let End::Truncated(reason) | End::Reset(reason) = end {
            // A reset drops what is queued, so the connection's task gets a turn first.
            yield_now().await;
            responder.reset(match reason {
                Reason::CANCEL => Code::H3_REQUEST_CANCELLED,
                Reason::ENHANCE_YOUR_CALM => Code::H3_EXCESSIVE_LOAD,
                _ => Code::H3_INTERNAL_ERROR,
            });
        }
    }));
}
