//! Who may read, and who may change.

use std::net::{IpAddr, SocketAddr};

use aws_lc_rs::{
    constant_time,
    digest::{SHA256, digest},
};
use http::{Method, StatusCode, header, request::Parts, uri::Authority};

use super::response::Failure;

#[derive(Clone, Copy)]
pub enum Peer {
    /// The process's own user or root, on the Unix socket.
    Owner,
    Tcp {
        from: SocketAddr,
        to: SocketAddr,
    },
}

/// `is_forwarded` says whether this process itself made the connection between two addresses.
pub fn check(
    peer: Peer,
    request: &Parts,
    token: Option<&str>,
    public_status: bool,
    is_forwarded: impl Fn(SocketAddr, SocketAddr) -> bool,
) -> Result<(), Failure> {
    let Peer::Tcp { from, to } = peer else {
        return Ok(());
    };
    let reads = matches!(request.method, Method::GET | Method::HEAD);
    let is_local = || {
        from.ip().to_canonical().is_loopback()
            && names_loopback(request)
            && !has_proxy_header(request)
            && !is_forwarded(from, to)
    };
    if matches!(request.uri.path(), "/metrics" | "/healthz" | "/readyz")
        || (reads && (public_status || is_local()))
    {
        return Ok(());
    }
    let (status, why) = match (token, bearer(request)) {
        (Some(token), Some(given)) if is_same(token.trim().as_bytes(), given) => return Ok(()),
        (Some(_), Some(_)) => (StatusCode::UNAUTHORIZED, "the token is wrong"),
        (Some(_), None) => (
            StatusCode::UNAUTHORIZED,
            "this needs the token in admin.token_file, sent as `Authorization: Bearer TOKEN`",
        ),
        (None, _) if reads => (
            StatusCode::FORBIDDEN,
            "the peer or Host is not loopback, or a proxy forwarded the request: \
             set admin.token_file or admin.public_status",
        ),
        (None, _) => (
            StatusCode::FORBIDDEN,
            "changes over TCP need admin.token_file; without it, use the admin socket",
        ),
    };
    Err(Failure::new(status, why))
}

/// A proxy on this host calls from loopback, wherever its client is.
fn has_proxy_header(request: &Parts) -> bool {
    request.headers.keys().any(|name| {
        let name = name.as_str();
        matches!(name, "forwarded" | "via" | "x-real-ip") || name.starts_with("x-forwarded-")
    })
}

/// A web page that points its own name at 127.0.0.1 still has to send that name.
fn names_loopback(request: &Parts) -> bool {
    let is_loopback = |authority: &Authority| {
        let host = authority.host().trim_matches(['[', ']']);
        match host.parse::<IpAddr>() {
            Ok(ip) => ip.to_canonical().is_loopback(),
            Err(_) => host.trim_end_matches('.').eq_ignore_ascii_case("localhost"),
        }
    };
    let mut hosts = request.headers.get_all(header::HOST).iter();
    request.uri.authority().is_none_or(is_loopback)
        && hosts.all(|host| Authority::try_from(host.as_bytes()).is_ok_and(|a| is_loopback(&a)))
}

fn bearer(request: &Parts) -> Option<&[u8]> {
    let value = request.headers.get(header::AUTHORIZATION)?.as_bytes();
    let (scheme, token) = value.split_at_checked("Bearer ".len())?;
    scheme
        .eq_ignore_ascii_case(b"Bearer ")
        .then(|| token.trim_ascii())
}

/// Compares digests, so that the time taken tells neither the token's bytes nor its length.
fn is_same(token: &[u8], given: &[u8]) -> bool {
    let (token, given) = (digest(&SHA256, token), digest(&SHA256, given));
    constant_time::verify_slices_are_equal(token.as_ref(), given.as_ref()).is_ok()
}

#[cfg(test)]
mod tests;
