//! Gets a request's head back from the bytes that a server was sent, for another try.
//!
//! hyper consumes the head that it sends. Cloning each one first, with the spelling of its names,
//! costs 4% of a request; a copy of the bytes costs next to nothing, and few are ever read.

use std::{
    cell::Cell,
    future::pending,
    task::{Context, Waker},
};

use http::{Request, Response, request::Parts};
use hyper::{body::Incoming, server::conn::http1::Builder, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::io::{join, sink};

use super::{Error, server1::BUFFER};

/// Gives `None` unless `bytes` are one head and nothing more.
pub fn reread(bytes: &[u8]) -> Option<Parts> {
    let head = Cell::new(None);
    let service = service_fn(|request: Request<Incoming>| {
        head.set(Some(request.into_parts().0));
        pending::<Result<Response<String>, Error>>()
    });
    // We added fields to it, so it may be past the limits that it came in under.
    let lines = bytes.iter().filter(|&&byte| byte == b'\n').count();
    let mut builder = Builder::new();
    builder.preserve_header_case(true).half_close(true);
    builder
        .max_headers(lines)
        .max_buf_size(bytes.len() + BUFFER);
    let mut connection = builder.serve_connection(TokioIo::new(join(bytes, sink())), service);
    let _ = connection.poll_without_shutdown(&mut Context::from_waker(Waker::noop()));
    let rest = connection.into_parts();
    let whole = rest.read_buf.is_empty() && rest.io.inner().reader().is_empty();
    head.take().filter(|_| whole)
}
