//! The header fields that we take out of a message, and those that we put in.

use std::{cell::RefCell, net::IpAddr};

use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, HeaderValue, Version,
    header::{
        CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, COOKIE, Entry, FORWARDED, TE, TRAILER, UPGRADE,
        VIA,
    },
};

use super::client::Client;
use crate::{clock, config::HeaderEdits, proxy::Lease};

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const X_REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");
const X_CLIENT_SUBJECT: HeaderName = HeaderName::from_static("x-client-subject");

/// A value from text; one that no field can hold gives an empty value.
pub fn text(value: impl Into<Bytes>) -> HeaderValue {
    HeaderValue::from_maybe_shared(value.into()).unwrap_or(HeaderValue::from_static(""))
}

pub fn items(value: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    value
        .as_bytes()
        .split(|&byte| byte == b',')
        .map(<[u8]>::trim_ascii)
}

fn lists(headers: &HeaderMap, name: HeaderName, wanted: impl Fn(&[u8]) -> bool) -> bool {
    headers.get_all(name).iter().flat_map(items).any(wanted)
}

/// What a request asks of its own hop that the next hop must be asked too.
#[derive(Default)]
pub struct Wishes {
    pub upgrade: Option<HeaderValue>,
    pub trailers: bool,
}

impl Wishes {
    fn of(headers: &HeaderMap, version: Version) -> Self {
        // An h2c tunnel would take later requests past the routes and the forwarding headers.
        let is_h2 = |item: &[u8]| {
            item.get(..2)
                .is_some_and(|start| start.eq_ignore_ascii_case(b"h2"))
        };
        let upgrade = headers.get(UPGRADE).filter(|value| {
            version == Version::HTTP_11
                && lists(headers, CONNECTION, |item| {
                    item.eq_ignore_ascii_case(b"upgrade")
                })
                && !items(value).any(is_h2)
        });
        Self {
            upgrade: upgrade.cloned(),
            trailers: lists(headers, TE, |item| item.eq_ignore_ascii_case(b"trailers")),
        }
    }
}

/// RFC 9110, 7.6.1.
fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "te"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
    )
}

/// Whether a server could take this field for our word about the client. Many read `_` as `-`.
fn is_forged(name: &HeaderName, trusted: bool) -> bool {
    let name = name.as_str();
    let starts_like = |ours: &str| {
        name.len() >= ours.len()
            && name
                .bytes()
                .zip(ours.bytes())
                .all(|(a, b)| a == b || (a, b) == (b'_', b'-'))
    };
    let is_like = |ours: &str| name.len() == ours.len() && starts_like(ours);
    is_like("x-real-ip")
        || is_like("x-client-subject")
        || (!trusted && (name == "forwarded" || starts_like("x-forwarded-")))
}

fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let names: Vec<_> = headers
        .keys()
        .filter(|name| unwanted(name))
        .cloned()
        .collect();
    for name in names {
        headers.remove(name);
    }
}

pub fn strip_hop_by_hop(headers: &mut HeaderMap) {
    if let Entry::Occupied(entry) = headers.entry(CONNECTION) {
        let named = |item: &&[u8]| {
            !item.eq_ignore_ascii_case(b"keep-alive") && !item.eq_ignore_ascii_case(b"host")
        };
        let names = entry.iter().flat_map(items).filter(named);
        let names: Vec<_> = names
            .filter_map(|item| HeaderName::from_bytes(item).ok())
            .collect();
        entry.remove();
        for name in names {
            headers.remove(name);
        }
    }
    remove_where(headers, is_hop_by_hop);
}

pub fn strip_trailers(trailers: &mut HeaderMap) {
    remove_where(trailers, |name| {
        is_hop_by_hop(name) || is_forged(name, false)
    });
}

/// Readies a request's fields for the next hop.
pub fn forward(
    headers: &mut HeaderMap,
    version: Version,
    host: HeaderValue,
    client: &Client,
    trusted: bool,
) -> Wishes {
    let mut wishes = Wishes::default();
    if headers
        .keys()
        .any(|name| is_hop_by_hop(name) || is_forged(name, trusted))
    {
        wishes = Wishes::of(headers, version);
        strip_hop_by_hop(headers);
        remove_where(headers, |name| is_forged(name, trusted));
    }
    let scheme = if client.secure { "https" } else { "http" };
    if trusted && headers.contains_key(FORWARDED) {
        let node = match client.caller.ends.client.ip() {
            IpAddr::V4(ip) => format!("for={ip};proto={scheme}"),
            IpAddr::V6(ip) => format!("for=\"[{ip}]\";proto={scheme}"),
        };
        extend(headers, FORWARDED, text(node));
    }
    extend(headers, X_FORWARDED_FOR, client.address.clone());
    headers
        .entry(X_FORWARDED_PROTO)
        .or_insert(HeaderValue::from_static(scheme));
    headers.entry(X_FORWARDED_HOST).or_insert(host);
    headers.insert(X_REAL_IP, client.address.clone());
    if let Some(subject) = &client.subject {
        headers.insert(X_CLIENT_SUBJECT, (**subject).clone());
    }
    let via = match version {
        Version::HTTP_2 => const { HeaderValue::from_static("2 evenkeel") },
        Version::HTTP_10 => const { HeaderValue::from_static("1.0 evenkeel") },
        _ => const { HeaderValue::from_static("1.1 evenkeel") },
    };
    extend(headers, VIA, via);
    wishes
}

/// Adds to a list, on one line, as some servers read only the first.
fn extend(headers: &mut HeaderMap, name: HeaderName, last: HeaderValue) {
    match headers.entry(name) {
        Entry::Vacant(entry) => drop(entry.insert(last)),
        Entry::Occupied(mut entry) => {
            let all: Vec<_> = entry
                .iter()
                .chain([&last])
                .map(HeaderValue::as_bytes)
                .collect();
            entry.insert(text(all.join(&b", "[..])));
        }
    }
}

pub fn edit(headers: &mut HeaderMap, edits: &HeaderEdits) {
    for name in &edits.remove {
        headers.remove(name);
    }
    for (name, value) in &edits.set {
        headers.insert(name, value.clone());
    }
}

pub fn cookie<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a [u8]> {
    let mut pairs = headers
        .get_all(COOKIE)
        .iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    pairs.find_map(|pair| {
        pair.trim_ascii()
            .strip_prefix(name.as_bytes())?
            .strip_prefix(b"=")
    })
}

pub fn is_grpc(headers: &HeaderMap) -> bool {
    let kind = headers.get(CONTENT_TYPE);
    kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

/// Toward HTTP/1.1, hyper sends only the trailers that the head names, and gRPC names none.
pub fn declare_grpc_trailers(headers: &mut HeaderMap) {
    let names = HeaderValue::from_static("grpc-status, grpc-message, grpc-status-details-bin");
    extend(headers, TRAILER, names);
    // Only chunks can be followed by trailers.
    headers.remove(CONTENT_LENGTH);
}

/// The present time, for `Date`.
pub fn date() -> HeaderValue {
    thread_local! {
        static LAST: RefCell<(i64, HeaderValue)> =
            const { RefCell::new((i64::MIN, HeaderValue::from_static(""))) };
    }
    let now = jiff::Timestamp::now();
    LAST.with_borrow_mut(|last| {
        if last.0 != now.as_second() {
            let date = now.strftime("%a, %d %b %Y %H:%M:%S GMT");
            *last = (now.as_second(), text(date.to_string()));
        }
        last.1.clone()
    })
}

pub fn add_debug(headers: &mut HeaderMap, lease: &Lease) {
    headers.insert("x-evenkeel-server", text(lease.server().name.to_string()));
    headers.insert("x-evenkeel-strategy", text(lease.table().strategy.name()));
    headers.insert("x-evenkeel-health", text(lease.table().health().name()));
    headers.insert(
        "x-evenkeel-circuit",
        text(lease.circuit(clock::now()).name()),
    );
}
