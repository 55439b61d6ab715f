//! What an exchange holds from its start to its end.

use std::{
    task::{Context, Poll},
    time::Duration,
};

use http::{Method, StatusCode};

use super::{
    client::HttpClient, deadline::Wait, downstream::Downstream, replay::Replay, report::Report,
    upload::Upload,
};
use crate::{
    clock,
    http::{Framing, Request, Response},
    proxy::{
        stream::{BodyError, Compressor, Sink},
        timer::Timer,
        upstream::{Lease, Upstream},
    },
};

pub struct Exchange<'a, D> {
    pub client: &'a HttpClient,
    pub downstream: &'a mut D,
    pub timer: &'a Timer,
    pub report: Report,
    pub upload: Upload,
    pub is_head: bool,
    pub is_grpc: bool,
    pub compressor: Option<Box<Compressor>>,
    /// What it is waiting for, and a count of the bytes that had moved by then.
    waiting: Option<(Wait, u64)>,
    since: Duration,
    /// Earlier waits of this try for the client's body.
    waited_for_client: Duration,
}

impl<'a, D: Downstream> Exchange<'a, D> {
    pub fn new(
        client: &'a HttpClient,
        downstream: &'a mut D,
        timer: &'a Timer,
        request: Option<&Request>,
    ) -> Self {
        let report = Report::new(client, request);
        let framing = request.map_or(Framing::Empty, |request| request.framing);
        Self {
            client,
            downstream,
            timer,
            upload: Upload::new(Replay::new(framing, report.routes.config().max_body_size)),
            is_head: request.is_some_and(|request| request.method == Method::HEAD),
            is_grpc: false,
            compressor: None,
            waiting: None,
            waited_for_client: Duration::ZERO,
            since: report.entry.began,
            report,
        }
    }

    /// Starts the next deadline anew, whatever it is for.
    pub fn restart_deadline(&mut self) {
        (self.waiting, self.waited_for_client) = (None, Duration::ZERO);
    }

    /// A client gets one 100, and only if it asked.
    pub fn send_continue(&mut self) {
        if std::mem::take(&mut self.upload.expects_continue) {
            let response = Response::new(StatusCode::CONTINUE, Framing::Omitted(None));
            self.downstream.send_interim(&response);
        }
    }

    pub fn poll_upload(
        &mut self,
        cx: &mut Context<'_>,
        server: &mut Upstream,
    ) -> Result<(), BodyError> {
        let edits = self.report.routes.request_edits(self.report.entry.matched);
        self.upload.poll(cx, self.downstream, server, edits)
    }

    /// In this try.
    pub fn waited_for_client(&self, now: Duration) -> Duration {
        self.waited_for_client + self.waited(|wait| wait == Wait::RequestBody, now)
    }

    /// For how long it has been waiting for what `which` accepts.
    pub fn waited(&self, which: impl Fn(Wait) -> bool, now: Duration) -> Duration {
        match self.waiting {
            Some((wait, _)) if which(wait) => now.saturating_sub(self.since),
            _ => Duration::ZERO,
        }
    }

    /// Ready once `wait` has lasted too long with no byte moving. `downloaded` counts those of the
    /// response's body.
    pub fn poll_deadline(
        &mut self,
        cx: &mut Context<'_>,
        wait: Wait,
        server: Option<(&Lease, &Upstream)>,
        downloaded: u64,
    ) -> Poll<()> {
        let (lease, upstream) = server.unzip();
        let moved = self.upload.replay.received + upstream.map_or(0, Sink::sent) + downloaded;
        if self.waiting != Some((wait, moved)) {
            let now = clock::now();
            self.waited_for_client = self.waited_for_client(now);
            (self.waiting, self.since) = (Some((wait, moved)), now);
        }
        let response_timeout = lease.map_or(Duration::ZERO, |it| it.config().response_timeout);
        let limit = wait.limit(self.client.tcp.listener().idle_timeout(), response_timeout);
        let last_activity = || {
            let by = wait.renewed_by(self.is_grpc);
            let server = (upstream.filter(|_| by.server_reading)).map(Upstream::last_delivery);
            let client = by.client_reading.then(|| self.downstream.last_delivery());
            let shared = (by.connection).then(|| self.downstream.last_shared_activity());
            server.max(client).max(shared).unwrap_or_default()
        };
        (self.timer).poll_idle(cx, &mut self.since, limit, last_activity)
    }
}
