//! The paths that servers may read in the one that a client sent.
//!
//! Servers decode, split and tidy a path by a few known steps, each server in an order of its own.
//! The readings are all that those steps give, in any order and any number of times.

use std::borrow::Cow;

use super::path;

/// A path with more readings than this, or more bytes in them, is not examined.
const MAX_READINGS: usize = 128;
const MAX_BYTES: usize = 256 << 10;

/// What a server runs with the rest of the path as `PATH_INFO`.
const SCRIPTS: [&str; 9] = [
    ".php", ".cgi", ".fcgi", ".pl", ".asp", ".aspx", ".ashx", ".asmx", ".cfm",
];

/// Writes what it makes of a path, which starts with a slash before and after.
type Step = fn(&[u8], &mut Vec<u8>);

const STEPS: [Step; 12] = [
    |path, out| decode(path, out, path::is_unreserved),
    // Apache
    |path, out| decode(path, out, |byte| byte != b'/'),
    // nginx, Go, WSGI
    |path, out| decode(path, out, |_| true),
    // IIS, and the URL class of JavaScript
    |path, out| out.extend(path.iter().map(|&it| if it == b'\\' { b'/' } else { it })),
    // Tomcat's parameters
    |path, out| each_segment(path, out, |segment| until(segment, b";")),
    |path, out| out.extend(until(path, b";")),
    |path, out| out.extend(until(path, b"\0?#")),
    |path, out| each_segment(path, out, file_name),
    |path, out| out.extend(path.chunk_by(|a, b| [a, b] == [&b'/'; 2]).map(|run| run[0])),
    |path, out| out.extend(path::resolve_plain_dots(path)),
    without_authority,
    |path, out| out.extend(script(path).unwrap_or(path)),
];

/// Whether it is its own only reading. This is quick, and true of most paths.
pub fn is_plain(path: &str) -> bool {
    let (mut previous, mut has_dot, mut may_have_script) = (0, false, false);
    for byte in path.bytes() {
        match byte {
            b'/' if matches!(previous, b'/' | b'.') => return false,
            b'/' => may_have_script = has_dot,
            b'.' => has_dot = true,
            b'%' | b'\\' | b';' | b'?' | b'#' | b'$' | ..=b' ' | 0x7f.. => return false,
            _ => {}
        }
        previous = byte;
    }
    previous != b'.' && !(may_have_script && script(path.as_bytes()).is_some())
}

/// The path itself comes first. `None` if there are too many.
pub fn all(path: &[u8]) -> Option<Vec<Vec<u8>>> {
    let (mut all, mut bytes, mut out) = (vec![path.to_vec()], path.len(), Vec::new());
    let mut next = 0;
    while next < all.len() && path.starts_with(b"/") {
        for step in STEPS {
            out.clear();
            step(&all[next], &mut out);
            if out != all[next] && !all.contains(&out) {
                bytes += out.len();
                if all.len() == MAX_READINGS || bytes > MAX_BYTES {
                    return None;
                }
                all.push(out.clone());
            }
        }
        next += 1;
    }
    Some(all)
}

/// One spelling for the paths that differ only in escapes, letter case and final slashes.
/// `path` is ASCII. A short one with no escapes is folded in `buffer`.
pub fn fold<'a>(path: &'a str, buffer: &'a mut [u8]) -> Cow<'a, str> {
    let path = &path[..path.trim_end_matches('/').len().max(1).min(path.len())];
    if !path.bytes().any(|it| it == b'%' || it.is_ascii_uppercase()) {
        return path.into();
    }
    if let Some(folded) = buffer.get_mut(..path.len()).filter(|_| !path.contains('%')) {
        folded.copy_from_slice(path.as_bytes());
        folded.make_ascii_lowercase();
        return String::from_utf8_lossy(folded);
    }
    let decoded = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
    // Through upper case, so that the likes of the dotless i and the long s become ASCII.
    let upper = decoded.chars().flat_map(char::to_uppercase);
    let lower: String = upper.filter_map(|c| c.to_lowercase().next()).collect();
    let escaped = percent_encoding::utf8_percent_encode(&lower, path::ESCAPED);
    escaped.to_string().into()
}

/// Decodes the escapes of the bytes that are `wanted`, also in IIS's form `%uXXXX`.
pub fn decode(mut rest: &[u8], out: &mut Vec<u8>, wanted: impl Fn(u8) -> bool) {
    while let Some(at) = memchr::memchr(b'%', rest) {
        out.extend_from_slice(&rest[..at]);
        rest = &rest[at..];
        let (mut narrow, mut wide) = ([0], [0; 2]);
        let used = match rest {
            [_, a, b, ..] if hex::decode_to_slice([*a, *b], &mut narrow).is_ok() => {
                wanted(narrow[0]).then(|| out.push(narrow[0])).map(|()| 3)
            }
            [_, b'u' | b'U', a, b, c, d, ..]
                if hex::decode_to_slice([*a, *b, *c, *d], &mut wide).is_ok() =>
            {
                let found = char::from_u32(u16::from_be_bytes(wide).into());
                let found = found.filter(|_| wanted(if wide[0] == 0 { wide[1] } else { 0xff }));
                found
                    .map(|c| out.extend(c.encode_utf8(&mut [0; 4]).bytes()))
                    .map(|()| 6)
            }
            _ => None,
        };
        out.extend(used.is_none().then_some(b'%'));
        rest = &rest[used.unwrap_or(1)..];
    }
    out.extend_from_slice(rest);
}

fn until<'a>(text: &'a [u8], ends: &[u8]) -> &'a [u8] {
    let end = text.iter().position(|byte| ends.contains(byte));
    &text[..end.unwrap_or(text.len())]
}

fn each_segment(path: &[u8], out: &mut Vec<u8>, change: fn(&[u8]) -> &[u8]) {
    for segment in path.split(|&byte| byte == b'/').skip(1) {
        out.push(b'/');
        out.extend_from_slice(change(segment));
    }
}

/// Windows ignores a stream such as `::$DATA` and final dots and spaces. Some frameworks trim
/// other white space too.
fn file_name(segment: &[u8]) -> &[u8] {
    let has_stream = segment.windows(2).any(|pair| pair == b":$");
    let name = if has_stream {
        until(segment, b":")
    } else {
        segment
    };
    let trim = |also: char| {
        let is_blank =
            |c: char| c.is_whitespace() || c.is_control() || c == '\u{feff}' || c == also;
        let length = match str::from_utf8(name) {
            Ok(text) => text.trim_end_matches(is_blank).len(),
            Err(_) => (name.iter().rposition(|&it| !is_blank(it.into()))).map_or(0, |at| at + 1),
        };
        &name[..length]
    };
    match trim(' ') {
        dots @ (b"." | b"..") => dots,
        _ => trim('.'),
    }
}

/// A parser of URLs takes the first segment of `//a/b` for a host.
fn without_authority(path: &[u8], out: &mut Vec<u8>) {
    let slashes = path.iter().take_while(|&&byte| byte == b'/').count();
    match &path[slashes + until(&path[slashes..], b"/").len()..] {
        _ if slashes < 2 => out.extend_from_slice(path),
        [] => out.push(b'/'),
        rest => out.extend_from_slice(rest),
    }
}

fn script(path: &[u8]) -> Option<&[u8]> {
    let mut starts = memchr::memchr_iter(b'/', path).map(|slash| &path[..slash]);
    starts.find(|start| {
        SCRIPTS.iter().any(|ending| {
            let end = &start[start.len().saturating_sub(ending.len())..];
            end.eq_ignore_ascii_case(ending.as_bytes())
        })
    })
}
