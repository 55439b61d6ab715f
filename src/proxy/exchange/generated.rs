//! Ends an exchange that has no server's response: with one of ours, or with none.

use std::{
    future::poll_fn,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use h2::Reason;

use super::{
    deadline::Wait,
    downstream::{After, Downstream},
    end::End,
    error::ProxyError,
    pump::Pump,
    state::Exchange,
};
use crate::{
    http::{Framing, Response},
    proxy::{
        listener::{Ending, Side},
        stream::{Data, Event, Next, Source},
    },
};

impl<D: Downstream> Exchange<'_, D> {
    pub async fn send_error(mut self, error: ProxyError) -> End {
        self.report.ending = Some(Ending(Side::Evenkeel, error.reason()));
        let (mut response, text) = error.to_response();
        let pages = &self.report.routes.shared.pages;
        let body = match pages.of_error(error.status.as_u16()) {
            Some(page) => page.put_in(&mut response),
            None => Bytes::from(text),
        };
        self.send_own(response, &body, error.after()).await
    }

    /// Sends a response that we generated.
    pub async fn send_own(mut self, mut response: Response, body: &[u8], mut after: After) -> End {
        if after == After::Continue && !self.upload.replay.is_complete() {
            after = After::Close;
        }
        if self.is_head {
            response.framing = Framing::Omitted(response.framing.length());
        }
        self.report.entry.bytes_in = self.upload.replay.received;
        if self.send_headers(&mut response, after).is_err() {
            return End::Reset(Reason::INTERNAL_ERROR);
        }
        let (mut pump, mut body) = (Pump::default(), OwnBody(body));
        let end = poll_fn(|cx| {
            if let Poll::Ready(result) = self.poll_download(cx, &mut pump, &mut body) {
                return Poll::Ready(result.map_or(End::Reset(Reason::CANCEL), |()| End::Complete));
            }
            if self.downstream.poll_gone(cx).is_pending() {
                ready!(self.poll_deadline(cx, Wait::ClientRead, None, self.downstream.sent()));
            }
            Poll::Ready(End::Reset(Reason::CANCEL))
        })
        .await;
        self.report.entry.bytes_out = pump.moved;
        end
    }

    pub fn client_gone(mut self, ending: Ending) -> End {
        self.report.entry.bytes_in = self.upload.replay.received;
        self.report.ending = Some(ending);
        End::Reset(Reason::CANCEL)
    }
}

/// A slow client holds a copy of at most this much of a page.
const PIECE: usize = 16 << 10;

struct OwnBody<'a>(&'a [u8]);

impl Source for OwnBody<'_> {
    fn poll_next(&mut self, _: &mut Context<'_>) -> Next<'_> {
        let (piece, rest) = self.0.split_at(self.0.len().min(PIECE));
        self.0 = rest;
        let (data, is_last) = (Data::Borrowed(piece), rest.is_empty());
        Poll::Ready(Ok(Event::Data { data, is_last }))
    }
}
