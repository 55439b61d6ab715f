//! Responses: whole, or made piece by piece as the client takes them.

use std::{
    fmt,
    io::{self, Write},
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::{HeaderValue, StatusCode, header};
use hyper::body::{Frame, SizeHint};
use serde::Serialize;
use serde_json::json;
use tokio::sync::mpsc;

use super::slots::ConnectionSlot;
use crate::runtime::Refused;

pub const JSON: &str = "application/json";
const PIECE: usize = 16 * 1024;

pub type Response = http::Response<Body>;

pub fn whole(status: StatusCode, kind: &'static str, bytes: impl Into<Bytes>) -> Response {
    let (ready, rest) = (Some(bytes.into()), None);
    with_headers(status, kind, Body { ready, rest })
}

pub fn json(status: StatusCode, value: &impl Serialize) -> Response {
    let mut bytes = serde_json::to_vec(value).unwrap_or_default();
    bytes.push(b'\n');
    whole(status, JSON, bytes)
}

/// What `write` makes, in memory one piece at a time. A short response still has its length.
pub async fn streamed<F>(
    kind: &'static str,
    slot: &Arc<ConnectionSlot>,
    write: impl FnOnce(Writer) -> F,
) -> Response
where
    F: Future<Output = Result<(), Gone>> + Send + 'static,
{
    let (pieces, mut rest) = mpsc::channel(1);
    tokio::spawn(write(Writer {
        buffer: Vec::new(),
        pieces,
        slot: slot.clone(),
    }));
    let Some(first) = rest.recv().await else {
        return Failure::new(StatusCode::INTERNAL_SERVER_ERROR, "no response was made").into();
    };
    let (ready, rest) = (Some(first.bytes), (!first.is_last).then_some(rest));
    with_headers(StatusCode::OK, kind, Body { ready, rest })
}

fn with_headers(status: StatusCode, kind: &'static str, body: Body) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let headers = response.headers_mut();
    for (name, value) in [
        (header::CONTENT_TYPE, kind),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ] {
        headers.insert(name, HeaderValue::from_static(value));
    }
    response
}

pub struct Failure {
    pub status: StatusCode,
    pub errors: Vec<String>,
}

impl Failure {
    pub fn new(status: StatusCode, error: impl Into<String>) -> Self {
        let errors = vec![error.into()];
        Self { status, errors }
    }
}

impl From<Refused> for Failure {
    fn from(refused: Refused) -> Self {
        match refused {
            Refused::NotFound(what) => Self::new(StatusCode::NOT_FOUND, what),
            Refused::Invalid(errors) => Self {
                status: StatusCode::UNPROCESSABLE_ENTITY,
                errors,
            },
            Refused::Incomplete(cause) => Self::new(StatusCode::INTERNAL_SERVER_ERROR, cause),
            Refused::Stopping => {
                Self::new(StatusCode::SERVICE_UNAVAILABLE, "this process is stopping")
            }
        }
    }
}

impl From<Failure> for Response {
    fn from(failure: Failure) -> Self {
        json(failure.status, &json!({ "errors": failure.errors }))
    }
}

/// The client no longer reads.
pub struct Gone;

struct Piece {
    bytes: Bytes,
    is_last: bool,
}

pub struct Writer {
    buffer: Vec<u8>,
    pieces: mpsc::Sender<Piece>,
    slot: Arc<ConnectionSlot>,
}

impl Writer {
    pub fn text(&mut self, text: &str) {
        self.buffer.extend_from_slice(text.as_bytes());
    }

    pub fn format(&mut self, text: fmt::Arguments<'_>) {
        // Writing to memory cannot fail.
        let _ = self.buffer.write_fmt(text);
    }

    pub fn json(&mut self, value: &impl Serialize) {
        // Neither memory nor these plain values can fail.
        let _ = serde_json::to_writer(&mut self.buffer, value);
    }

    /// Sends the buffer once it holds a whole chunk.
    pub async fn pace(&mut self) -> Result<(), Gone> {
        if self.buffer.len() >= PIECE {
            self.flush().await?;
        }
        Ok(())
    }

    pub async fn flush(&mut self) -> Result<(), Gone> {
        self.send(false).await?;
        // Yields between chunks, to other clients and to a worker on this core.
        std::thread::yield_now();
        tokio::task::yield_now().await;
        Ok(())
    }

    pub async fn finish(mut self) -> Result<(), Gone> {
        self.send(true).await
    }

    pub async fn gone(&self) {
        self.pieces.closed().await;
    }

    async fn send(&mut self, is_last: bool) -> Result<(), Gone> {
        let bytes = mem::take(&mut self.buffer).into();
        let sent = self.pieces.send(Piece { bytes, is_last }).await;
        self.slot.renew();
        sent.map_err(|_| Gone)
    }
}

pub struct Body {
    ready: Option<Bytes>,
    rest: Option<mpsc::Receiver<Piece>>,
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if self.ready.is_none()
            && let Some(rest) = &mut self.rest
        {
            // A response that was cut short must not look whole.
            let piece = ready!(rest.poll_recv(context)).ok_or(io::ErrorKind::UnexpectedEof);
            let piece = piece.map_err(io::Error::from)?;
            self.ready = Some(piece.bytes);
            self.rest.take_if(|_| piece.is_last);
        }
        Poll::Ready(self.ready.take().map(|bytes| Ok(Frame::data(bytes))))
    }

    fn size_hint(&self) -> SizeHint {
        match self.rest {
            Some(_) => SizeHint::new(),
            None => SizeHint::with_exact(self.ready.as_ref().map_or(0, Bytes::len) as u64),
        }
    }
}
