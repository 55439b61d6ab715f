//! One request and its response, between a client and a server of any HTTP version.
//!
//! `plan` routes the request, `forward` tries servers until one's response stands, and `respond`
//! passes that on. The exchange ends when both bodies have.

mod attempt;
mod client;
mod compress;
mod deadline;
mod downstream;
mod end;
mod error;
mod forward;
mod generated;
mod headers;
mod plan;
mod pump;
mod rate_limit;
mod replay;
mod report;
mod respond;
mod retry;
mod split;
mod state;
mod sticky;
mod upload;

pub use {
    client::HttpClient,
    deadline::LINGER,
    downstream::{After, Downstream},
    end::{End, Upgraded},
    error::ProxyError,
};

use super::timer::Timer;
use crate::http::Request;
use forward::Stop;
use plan::Plan;
use report::Report;
use state::Exchange;

/// `timer` is that of the calling task.
pub async fn run(
    client: &HttpClient,
    downstream: &mut impl Downstream,
    timer: &Timer,
    request: &mut Request,
) -> End {
    let mut exchange = Exchange::new(client, downstream, timer, Some(request));
    let error = match plan::plan(request, client, &mut exchange.report) {
        Ok(Plan::Forward(pool)) => match exchange.forward(request, &pool).await {
            Ok(mut forwarded) => {
                let relayed = exchange.relay(&mut forwarded).await;
                return exchange.finish(forwarded, relayed);
            }
            Err(Stop::ClientGone(ending)) => return exchange.client_gone(ending),
            Err(Stop::Error(error)) => error,
        },
        Ok(Plan::Respond(response, body)) => {
            return Box::pin(exchange.send_own(response, &body, After::Continue)).await;
        }
        Err(error) => error,
    };
    Box::pin(exchange.send_error(error)).await
}

/// Responds to what could not be read as a request.
pub async fn refuse(
    client: &HttpClient,
    downstream: &mut impl Downstream,
    timer: &Timer,
    error: ProxyError,
) -> End {
    let exchange = Exchange::new(client, downstream, timer, None);
    exchange.send_error(error).await
}

/// Counts and logs a request that its client cancelled before we took it up.
pub fn report_cancelled(client: &HttpClient, request: Option<&Request>) {
    drop(Report::new(client, request));
}
