//! What hyper reads in the same bytes.

use std::{
    cell::RefCell,
    io,
    pin::{Pin, pin},
    task::{Context, Poll, Waker},
};

use http::{HeaderMap, Method, Request, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::{body::Incoming, client, server, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf, join, sink};

use crate::http::fields::MAX_FIELDS;

/// Enough polls for any input, none of which makes hyper wait.
const POLLS: usize = 20_000;
const CONNECTION_FIELDS: [&str; 5] = [
    "connection",
    "content-length",
    "te",
    "transfer-encoding",
    "upgrade",
];

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

pub struct Seen {
    /// The method and target, or the status.
    pub start: String,
    /// Sorted by name, and without those that concern the connection.
    pub fields: Pairs,
    pub body: Vec<u8>,
    pub trailers: Pairs,
}

async fn see(start: String, headers: &HeaderMap, body: Incoming) -> hyper::Result<Seen> {
    let body = body.collect().await?;
    let mut fields = pairs(headers);
    fields.retain(|field| !CONNECTION_FIELDS.iter().any(|it| it.as_bytes() == field.0));
    Ok(Seen {
        start,
        fields,
        trailers: body.trailers().map(pairs).unwrap_or_default(),
        body: body.to_bytes().into(),
    })
}

fn pairs(headers: &HeaderMap) -> Pairs {
    let pairs = headers.iter();
    let mut pairs: Pairs =
        Vec::from_iter(pairs.map(|(k, v)| (k.as_str().into(), v.as_bytes().into())));
    pairs.sort_by(|a, b| a.0.cmp(&b.0));
    pairs
}

/// The whole requests, up to the first error.
pub fn read_requests(input: &[u8]) -> Vec<Seen> {
    let seen = RefCell::new(Vec::new());
    let service = service_fn(|request: Request<Incoming>| async {
        let (head, body) = request.into_parts();
        let request = see(format!("{} {}", head.method, head.uri), &head.headers, body).await?;
        seen.borrow_mut().push(request);
        let mut response = Response::new(String::new());
        *response.status_mut() = StatusCode::NOT_FOUND;
        hyper::Result::Ok(response)
    });
    let mut builder = server::conn::http1::Builder::new();
    builder.half_close(true).max_headers(MAX_FIELDS + 8);
    finish(builder.serve_connection(TokioIo::new(join(input, sink())), service));
    seen.take()
}

/// `None` unless the input is one final response, perhaps after interim ones, and nothing more.
pub fn read_response(input: &[u8], method: &Method) -> Option<Seen> {
    let mut builder = client::conn::http1::Builder::new();
    builder
        .max_headers(MAX_FIELDS + 8)
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true);
    let is_asked = false;
    let handshake = builder.handshake(TokioIo::new(Server { input, is_asked }));
    let (mut sender, mut connection) = finish(handshake)?.ok()?;
    let request = Request::builder().method(method).body(String::new());
    let response = sender.send_request(request.ok()?);
    let mut seen = pin!(async {
        let (head, body) = response.await?.into_parts();
        see(head.status.as_str().into(), &head.headers, body).await
    });
    let mut is_closed = false;
    let seen = finish(std::future::poll_fn(|cx| {
        is_closed = is_closed || connection.poll_without_shutdown(cx).is_ready();
        seen.as_mut().poll(cx)
    }));
    let rest = connection.into_parts();
    (seen?.ok()).filter(|_| rest.read_buf.is_empty() && rest.io.inner().input.is_empty())
}

fn finish<F: Future>(future: F) -> Option<F::Output> {
    let (mut future, cx) = (pin!(future), &mut Context::from_waker(Waker::noop()));
    (0..POLLS).find_map(|_| match future.as_mut().poll(cx) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    })
}

/// Sends its input once it has been asked, and then closes.
struct Server<'a> {
    input: &'a [u8],
    is_asked: bool,
}

impl AsyncRead for Server<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match self.is_asked {
            true => Pin::new(&mut self.input).poll_read(cx, buffer),
            false => Poll::Pending,
        }
    }
}

impl AsyncWrite for Server<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.is_asked = true;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(cx)
    }
}
