//! Fills in a redirect's target.

use super::{host::host_name, path::push_escape};
use crate::config::Piece;

/// The `Location` for a request. `host` may have a port. What comes from the client is escaped
/// where it could change the meaning of the text around it.
pub fn redirect_target(to: &[Piece], host: &str, path: &str, query: Option<&str>) -> String {
    let in_host = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~[]:".contains(&byte);
    // Browsers read a backslash in a path as a slash.
    let in_path = |byte: u8| byte.is_ascii_graphic() && byte != b'\\';
    let mut out = String::new();
    for piece in to {
        match piece {
            Piece::Text(text) => out.push_str(text),
            Piece::Host => push(&mut out, host_name(host), in_host),
            Piece::Path | Piece::Uri => {
                // `OPTIONS *` has no path.
                let mut path = path.strip_prefix('/').unwrap_or_default();
                // A target that starts with `//` would name a host of the client's choosing.
                if matches!(&*out, "" | "/") {
                    out.clear();
                    path = path.trim_start_matches('/');
                }
                out.push('/');
                push(&mut out, path, in_path);
                if let (Piece::Uri, Some(query)) = (piece, query) {
                    out.push('?');
                    push(&mut out, query, |byte| byte.is_ascii_graphic());
                }
            }
        }
    }
    out
}

fn push(out: &mut String, text: &str, allowed: impl Fn(u8) -> bool) {
    for byte in text.bytes() {
        match allowed(byte) {
            true => out.push(byte.into()),
            false => push_escape(out, byte),
        }
    }
}
