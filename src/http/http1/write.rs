//! Writes the start line and headers of HTTP/1 messages, field by field, so that no odd spacing or
//! line end passes through.

use http::Version;

use crate::http::{
    fields::Fields,
    head::{Request, Response},
    length::Framing,
};

/// Always as HTTP/1.1.
pub fn request(request: &Request, out: &mut Vec<u8>) {
    out.extend_from_slice(request.method.as_str().as_bytes());
    out.push(b' ');
    out.extend_from_slice(request.target());
    out.extend_from_slice(b" HTTP/1.1\r\n");
    headers(&request.fields, request.framing, out);
    if let Some(protocols) = request.upgrade() {
        upgrade(protocols, out);
    } else if request.accepts_trailers {
        out.extend_from_slice(b"TE: trailers\r\nConnection: TE\r\n");
    }
    out.extend_from_slice(b"\r\n");
}

/// The framing in which a client of this version can take a response's body.
pub fn response_framing(framing: Framing, version: Version) -> Framing {
    match framing {
        Framing::Empty => Framing::Length(0),
        Framing::Chunked | Framing::UntilClose if version == Version::HTTP_10 => {
            Framing::UntilClose
        }
        Framing::UntilClose => Framing::Chunked,
        framing => framing,
    }
}

/// Its framing comes from [`response_framing`], and its `keep_alive` is about the client.
pub fn response(response: &Response, version: Version, out: &mut Vec<u8>) {
    let is_old = version == Version::HTTP_10;
    out.extend_from_slice(if is_old { b"HTTP/1.0 " } else { b"HTTP/1.1 " });
    out.extend_from_slice(response.status.as_str().as_bytes());
    out.push(b' ');
    out.extend_from_slice(response.reason());
    out.extend_from_slice(b"\r\n");
    headers(&response.fields, response.framing, out);
    match response.upgrade() {
        Some(protocol) => upgrade(protocol, out),
        None if response.status.is_informational() => {}
        None if !response.keep_alive => out.extend_from_slice(b"Connection: close\r\n"),
        None if is_old => out.extend_from_slice(b"Connection: keep-alive\r\n"),
        None => {}
    }
    out.extend_from_slice(b"\r\n");
}

fn headers(fields: &Fields, framing: Framing, out: &mut Vec<u8>) {
    for (name, value) in fields.iter() {
        field(name, value, out);
    }
    if let Some(length) = framing.length() {
        let mut digits = itoa::Buffer::new();
        field(b"Content-Length", digits.format(length).as_bytes(), out);
    } else if framing == Framing::Chunked {
        out.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
    }
}

fn upgrade(protocols: &[u8], out: &mut Vec<u8>) {
    field(b"Upgrade", protocols, out);
    out.extend_from_slice(b"Connection: Upgrade\r\n");
}

pub(super) fn field(name: &[u8], value: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(name);
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}
