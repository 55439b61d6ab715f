//! A request's target. It is bytes: clients send much that is no valid URI, and servers accept it.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

/// The path, and the query without its `?`.
pub fn split(target: &[u8]) -> (&[u8], Option<&[u8]>) {
    match memchr::memchr(b'?', target) {
        Some(at) => (&target[..at], Some(&target[at + 1..])),
        None => (target, None),
    }
}

/// The authority of an absolute `http` or `https` target, and what follows it.
pub fn split_absolute(target: &[u8]) -> Option<(&[u8], &[u8])> {
    let rest = [&b"http://"[..], b"https://"]
        .into_iter()
        .find_map(|scheme| {
            let (start, rest) = target.split_at_checked(scheme.len())?;
            start.eq_ignore_ascii_case(scheme).then_some(rest)
        })?;
    Some(rest.split_at(memchr::memchr2(b'/', b'?', rest).unwrap_or(rest.len())))
}

/// For routing and logs. Unless it is UTF-8, bytes above ASCII are percent-encoded.
pub fn text(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) => text.into(),
        Err(_) => percent_encode(bytes, CONTROLS).into(),
    }
}

/// Percent-encodes what HTTP/2 implementations refuse in `:path`.
pub(super) fn for_http2(target: &[u8]) -> Cow<'_, str> {
    const REFUSED: &AsciiSet = &CONTROLS.add(b'"').add(b'<').add(b'>').add(b'`');
    percent_encode(target, REFUSED).into()
}
