//! The task that serves one stream of an HTTP/2 client.

use std::{
    rc::Rc,
    task::{Context, Waker},
};

use bytes::Bytes;
use h2::{RecvStream, server::SendResponse};
use tokio::task::{spawn_local, yield_now};

use super::responder::{Responder, Shared};
use crate::{
    http::convert,
    proxy::{
        exchange::{self, End},
        timer::Timer,
    },
};

pub fn start(
    shared: &Rc<Shared>,
    request: http::Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
) {
    let is_cancelled = (respond.poll_reset(&mut Context::from_waker(Waker::noop()))).is_ready();
    let (head, body) = request.into_parts();
    let mut responder = Responder::new(shared.clone(), body, respond);
    let mut request = convert::from_request(head, responder.has_no_body());
    if is_cancelled {
        return exchange::report_cancelled(&shared.client, request.as_ref().ok());
    }
    let shared = shared.clone();
    // Boxed first, or it would be copied several times on its way into the task.
    spawn_local(Box::pin(async move {
        let (client, timer) = (&shared.client, Timer::default());
        let end = match &mut request {
            Ok(request) => exchange::run(client, &mut responder, &timer, request).await,
            Err(invalid) => {
                Box::pin(exchange::refuse(
                    client,
                    &mut responder,
                    &timer,
                    (*invalid).into(),
                ))
                .await
            }
        };
        let reason = match end {
            End::Truncated(reason) | End::Reset(reason) => Some(reason),
            End::Complete | End::Upgraded(_) => responder.reset_after,
        };
        if let Some(reason) = reason {
            // A reset drops what is queued, so the connection's task gets a turn first.
            yield_now().await;
            responder.reset(reason);
        }
    }));
}
