//! The normal form of a path (RFC 3986, 6.2.2).

use std::{borrow::Cow, fmt::Write};

use percent_encoding::{AsciiSet, CONTROLS};

/// What the normal form always has as an escape, besides the bytes above ASCII.
pub const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// The spellings of `.` and of `..`.
type Dots = [&'static [&'static str]; 2];
const ANY_DOTS: Dots = [&[".", "%2e"], &["..", ".%2e", "%2e.", "%2e%2e"]];

/// Decodes unreserved characters, puts other escapes in upper case and resolves dot segments.
/// Bytes that a URI cannot hold are escaped, so `/café` and `/caf%C3%A9` are one path.
pub fn normal(raw: &str) -> Cow<'_, str> {
    let plain = raw.bytes().all(|it| it.is_ascii_graphic() && it != b'%');
    let spelled = match plain {
        true => Cow::Borrowed(raw),
        false => Cow::Owned(respell(raw.as_bytes())),
    };
    if !spelled.starts_with('/') || !spelled.contains("/.") {
        return spelled;
    }
    Cow::Owned(String::from_utf8_lossy(&join(&segments(spelled.as_bytes(), ANY_DOTS))).into_owned())
}

/// A path that matched `old`, with `new` in its place and the rest as the client spelled it. Dot
/// segments are resolved first: they might otherwise lead out of the prefix once it is gone.
pub fn replace_prefix(raw_path: &[u8], old: &str, new: &str) -> Vec<u8> {
    let old = segments(old.as_bytes(), ANY_DOTS);
    let depth = old.strip_suffix(&[&[][..]]).unwrap_or(&old).len();
    match segments(raw_path, ANY_DOTS)
        .get(depth..)
        .unwrap_or_default()
    {
        [] => new.into(),
        rest => [new.trim_end_matches('/').as_bytes(), &join(rest)].concat(),
    }
}

/// Resolves only the dot segments that have no escapes.
pub fn resolve_plain_dots(path: &[u8]) -> Vec<u8> {
    join(&segments(path, [&["."], &[".."]]))
}

pub fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)
}

pub fn push_escape(out: &mut String, byte: u8) {
    let _ = write!(out, "%{byte:02X}");
}

/// The normal form, but with its dot segments.
pub fn respell(raw: &[u8]) -> String {
    let mut out = String::with_capacity(raw.len());
    let mut rest = raw;
    while let Some((&byte, after)) = rest.split_first() {
        let mut decoded = [0];
        let escape = byte == b'%'
            && (after.get(..2)).is_some_and(|it| hex::decode_to_slice(it, &mut decoded).is_ok());
        let (byte, literal) = match (escape, decoded) {
            (true, [byte]) => (byte, is_unreserved(byte)),
            // A stray `%` is escaped, or it could join what follows into a new escape.
            (false, _) => (byte, byte.is_ascii_graphic() && byte != b'%'),
        };
        match literal {
            true => out.push(byte.into()),
            false => push_escape(&mut out, byte),
        }
        rest = if escape { &after[2..] } else { after };
    }
    out
}

/// The segments that are left once `.` and `..` are resolved.
fn segments(path: &[u8], [one, two]: Dots) -> Vec<&[u8]> {
    let mut kept = Vec::new();
    let mut ends_in_dots = false;
    for segment in path.split(|&byte| byte == b'/').skip(1) {
        let is = |spellings: &[&str]| {
            spellings
                .iter()
                .any(|it| it.as_bytes().eq_ignore_ascii_case(segment))
        };
        let up = is(two);
        ends_in_dots = up || is(one);
        if up {
            kept.pop();
        } else if !ends_in_dots {
            kept.push(segment);
        }
    }
    kept.extend(ends_in_dots.then_some(&[][..]));
    kept
}

fn join(segments: &[&[u8]]) -> Vec<u8> {
    [b"/", &segments.join(&b'/')[..]].concat()
}
