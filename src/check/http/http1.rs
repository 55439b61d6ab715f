//! One HTTP/1.1 request, with the connection driven from the probe's own task.

use std::{
    error::Error,
    io,
    pin::{Pin, pin},
    task::{Context, Poll},
};

use bytes::Bytes;
use http::{
    HeaderValue, Method, Request,
    header::{CONNECTION, CONTENT_LENGTH},
};
use http_body_util::{BodyExt, Empty};
use hyper::{body::Incoming, client::conn::http1::Builder};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::response::{Body, MAX_HEAD, judge, malformed};
use crate::{
    check::{
        probe::Probe,
        stream::Stream,
        verdict::{Step, Verdict},
    },
    config::HttpCheck,
};

pub async fn exchange(
    probe: &Probe<'_>,
    stream: &mut dyn Stream,
    mut request: Request<()>,
    check: &HttpCheck,
) -> Step<()> {
    let headers = request.headers_mut();
    let close = HeaderValue::from_static("close");
    headers.entry(CONNECTION).or_insert(close);
    if matches!(check.method, Method::POST | Method::PUT | Method::PATCH) {
        headers.entry(CONTENT_LENGTH).or_insert(0.into());
    }
    probe.sending((&request).into());
    probe.waiting_for("response");
    let stream = TokioIo::new(WriteBeforeRead {
        stream,
        asked: false,
    });
    let mut builder = Builder::new();
    builder.title_case_headers(true).max_buf_size(MAX_HEAD);
    // A probe accepts the same responses as the proxy.
    builder.allow_spaces_after_header_name_in_responses(true);
    builder.allow_obsolete_multiline_headers_in_responses(true);
    let (mut sender, connection) = builder.handshake(stream).await.map_err(failure)?;
    let response = sender.send_request(request.map(|()| Empty::<Bytes>::new()));
    let mut talk = pin!(async {
        let response = response.await.map_err(failure)?;
        judge(probe, check, response).await
    });
    tokio::select! {
        biased;
        // A connection error also shows in the response or its body.
        _ = connection.without_shutdown() => {}
        done = &mut talk => return done,
    }
    talk.await
}

impl Body for Incoming {
    async fn piece(&mut self) -> Step<Option<Bytes>> {
        let frame = self.frame().await.transpose().map_err(failure)?;
        Ok(frame.and_then(|frame| frame.into_data().ok()))
    }
}

fn failure(error: hyper::Error) -> Verdict {
    let cause = error.source().and_then(|cause| cause.downcast_ref());
    match cause.and_then(io::Error::raw_os_error) {
        Some(code) => io::Error::from_raw_os_error(code).into(),
        None if error.is_parse() => malformed("the answer is not HTTP/1.1", &error),
        None if error.is_incomplete_message() => Verdict::fail("closed without a response"),
        None => malformed("HTTP failed", &error),
    }
}

/// Holds reads back until the request is written. The simplest health endpoints respond as soon as
/// they accept, and hyper rejects a response that comes before its request.
struct WriteBeforeRead<'a> {
    stream: &'a mut dyn Stream,
    asked: bool,
}

impl AsyncRead for WriteBeforeRead<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.asked {
            return Poll::Pending;
        }
        Pin::new(&mut *self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for WriteBeforeRead<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if !std::mem::replace(&mut self.asked, true) {
            context.waker().wake_by_ref();
        }
        Pin::new(&mut *self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_shutdown(context)
    }
}
