//! A probe's HTTP request, as the reason for a failure shows it.

use std::fmt;

use http::{HeaderValue, Method, Request, Uri, header::HOST};

use super::reply::printable;
use crate::config::hide_query_secrets;

/// No header but `Host` is shown.
pub struct RequestLine(Box<(Method, Uri, Option<HeaderValue>)>);

impl<T> From<&Request<T>> for RequestLine {
    fn from(request: &Request<T>) -> Self {
        let host = request.headers().get(HOST).cloned();
        Self(Box::new((
            request.method().clone(),
            request.uri().clone(),
            host,
        )))
    }
}

impl fmt::Display for RequestLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (method, uri, host) = &*self.0;
        let target = hide_query_secrets(uri.path_and_query().map_or("/", |it| it.as_str()));
        write!(f, "{method} {}", printable(&target))?;
        match host {
            Some(host) => write!(f, ", Host: {}", host.as_bytes().escape_ascii()),
            None => Ok(()),
        }
    }
}
