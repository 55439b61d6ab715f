//! The normal form of a path (RFC 3986, 6.2.2).

use std::{borrow::Cow, fmt::Write};

/// Decodes unreserved characters, puts other escapes in upper case and resolves dot segments.
/// Bytes that a URI cannot hold are escaped, so `/café` and `/caf%C3%A9` are one path.
pub fn normal(raw: &str) -> Cow<'_, str> {
    let plain = raw.bytes().all(|it| it.is_ascii_graphic() && it != b'%');
    let spelled = match plain {
        true => Cow::Borrowed(raw),
        false => Cow::Owned(respell(raw)),
    };
    if !spelled.starts_with('/') || !spelled.contains("/.") {
        return spelled;
    }
    Cow::Owned(String::from_utf8_lossy(&join(&segments(spelled.as_bytes()))).into_owned())
}

/// What is left of a path that matched `prefix`, as the client spelled it. Dot segments are
/// resolved first: they might otherwise lead out of the prefix once it is gone.
pub fn strip_prefix(raw_path: &[u8], prefix: &str) -> Vec<u8> {
    let prefix = segments(prefix.as_bytes());
    let depth = prefix.strip_suffix(&[&[][..]]).unwrap_or(&prefix).len();
    join(segments(raw_path).get(depth..).unwrap_or_default())
}

pub fn push_escape(out: &mut String, byte: u8) {
    let _ = write!(out, "%{byte:02X}");
}

fn respell(raw: &str) -> String {
    let mut out = String::with_capacity(raw.len());
    let mut rest = raw.as_bytes();
    while let Some((&byte, after)) = rest.split_first() {
        let mut decoded = [0];
        let escape = byte == b'%'
            && (after.get(..2)).is_some_and(|it| hex::decode_to_slice(it, &mut decoded).is_ok());
        let (byte, literal) = match (escape, decoded) {
            (true, [byte]) => (
                byte,
                byte.is_ascii_alphanumeric() || b"-._~".contains(&byte),
            ),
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

/// The segments that are left once `.` and `..`, in any spelling, are resolved.
fn segments(path: &[u8]) -> Vec<&[u8]> {
    let mut kept = Vec::new();
    let mut ends_in_dots = false;
    for segment in path.split(|&byte| byte == b'/').skip(1) {
        let is = |spellings: &[&str]| {
            spellings
                .iter()
                .any(|it| it.as_bytes().eq_ignore_ascii_case(segment))
        };
        let up = is(&["..", ".%2e", "%2e.", "%2e%2e"]);
        ends_in_dots = up || is(&[".", "%2e"]);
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
