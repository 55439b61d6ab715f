//! Compresses a response, where `compress` is set and the client accepts that.

use std::task::{Context, Poll};

use super::{
    downstream::Downstream,
    pump::{Pump, PumpError},
    report::Report,
    state::Exchange,
};
use crate::{
    http::{
        Framing, Request, Response,
        compression::{self, MIN_LENGTH, Negotiation},
    },
    proxy::stream::{Compressor, Encoder, ReadAhead, Source},
};

/// After routing, and before edits, which may hide `Accept-Encoding` from the server.
#[inline]
pub fn negotiate(request: &Request, report: &Report) -> Option<Negotiation> {
    let by_route = report.route().and_then(|route| route.compress);
    let is_on = by_route.unwrap_or(report.routes.config().compress);
    is_on.then(|| Negotiation::new(&request.fields))
}

impl<D: Downstream> Exchange<'_, D> {
    /// Many servers give no length even for a tiny body. Such a body usually comes with its
    /// headers, so a look at what has arrived finds it without holding those back.
    #[inline]
    pub fn measure_body(
        &mut self,
        response: &Response,
        source: &mut impl Source,
    ) -> Option<Box<ReadAhead>> {
        let negotiation = self.report.negotiation.as_mut()?;
        matches!(response.framing, Framing::Chunked | Framing::UntilClose).then(|| {
            let ahead = ReadAhead::new(source, MIN_LENGTH as usize);
            negotiation.found_length = ahead.length();
            Box::new(ahead)
        })
    }

    /// After all other edits to the response's headers.
    #[inline]
    pub fn start_compression(&mut self, response: &mut Response) {
        let Some(coding) = self.report.negotiation.and_then(|it| it.choose(response)) else {
            return;
        };
        if response.framing.has_body() {
            let traffic = &self.client.tcp.listener().traffic;
            let tally = &traffic.tally().compression;
            let Some(encoder) = Encoder::new(coding) else {
                return tally.skipped.add(1);
            };
            tally.responses[coding as usize].add(1);
            self.compressor = Some(Box::new(Compressor::new(encoder, traffic.clone())));
            self.report.compressed(coding);
        }
        compression::mark_encoded(response, coding);
    }

    /// Moves the response's body from `source` to the client.
    pub fn poll_download(
        &mut self,
        cx: &mut Context<'_>,
        pump: &mut Pump,
        source: &mut impl Source,
    ) -> Poll<Result<(), PumpError>> {
        match &mut self.compressor {
            Some(compressor) => pump.poll(cx, &mut compressor.over(source), self.downstream),
            None => pump.poll(cx, source, self.downstream),
        }
    }
}
