//! A probe's HTTP request, as the reason for a failure shows it.

use std::fmt;

use http::{HeaderValue, Method, Request, Uri, header::HOST};

use super::reply::printable;

/// A query's value is hidden if its name holds one of these. Other headers are never shown.
const SECRET_WORDS: [&str; 8] = [
    "auth",
    "code",
    "credential",
    "key",
    "pass",
    "secret",
    "sig",
    "token",
];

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
        let mut target = uri.path().to_owned();
        if let Some(query) = uri.query() {
            let pairs: Vec<_> = query.split('&').map(without_secret).collect();
            target = format!("{target}?{}", pairs.join("&"));
        }
        write!(f, "{method} {}", printable(&target))?;
        match host {
            Some(host) => write!(f, ", Host: {}", host.as_bytes().escape_ascii()),
            None => Ok(()),
        }
    }
}

fn without_secret(pair: &str) -> String {
    let is_secret = |name: &str| {
        let name = name.to_ascii_lowercase();
        SECRET_WORDS.iter().any(|word| name.contains(word))
    };
    match pair.split_once('=') {
        Some((name, _)) if is_secret(name) => format!("{name}=***"),
        _ => pair.into(),
    }
}
