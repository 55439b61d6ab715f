//! What must hold of the HTTP/1 codec for any input. Property tests and fuzz targets share it.
//!
//! 1. However the input is split, it decodes to the same message.
//! 2. hyper accepts what we accept, with the same body, but for the exceptions written here.
//! 3. hyper reads what we write as the same message, with nothing left over.

mod ours;
mod second_opinion;

use http::{Method, Version};

use super::{
    fields::Fields,
    http1::{Encoder, write},
    length::Framing,
    target, validate,
};
use ours::{Body, read};
use second_opinion::{Seen, read_requests, read_response};

const LIMIT: usize = 8 * 1024;
const NEXT_REQUEST: &[u8] = b"GET /next HTTP/1.1\r\nHost: a\r\n\r\n";

/// Says whether a whole request was accepted.
pub fn request(input: &[u8]) -> bool {
    let read = |step| {
        let parse = |parser: &mut super::http1::Parser, input: &[u8]| parser.request(input, LIMIT);
        read(input, step, parse, |request| Some(request.framing))
    };
    let Some((mut request, body)) = same_when_split(input, read) else {
        return false;
    };
    if validate::request(&mut request, ([127, 0, 0, 1], 80).into()).is_err() {
        return false;
    }
    // Exception: targets that are no URI. hyper gets to see ours in encoded form.
    let line = input.trim_ascii_start().split(|&byte| byte == b' ').nth(1);
    if line.is_some_and(|it| str::from_utf8(it).is_ok() && http::Uri::try_from(it).is_ok()) {
        let seen = read_requests(&input[..body.end]);
        assert_eq!(seen.len(), 1, "hyper refuses it, or finds two");
        assert_eq!(seen[0].body, body.data);
    }
    let encoded = target::for_http2(request.target()).into_owned();
    request.set_target(encoded.as_bytes());

    let mut out = Vec::new();
    write::request(&request, &mut out);
    let encoder = Encoder::new(request.framing, Some(&request.fields));
    encode(encoder, &body, &mut out);
    let seen = read_requests(&[&out, NEXT_REQUEST].concat());
    let starts = Vec::from_iter(seen.iter().map(|seen| &seen.start));
    assert_eq!(
        starts,
        [&format!("{} {encoded}", request.method), "GET /next"]
    );
    assert_same(&seen[0], &request.fields, &body);
    true
}

/// Says whether a whole final response was accepted.
pub fn response(input: &[u8], method: &Method, client: Version) -> bool {
    let read = |step| {
        let parse = |parser: &mut super::http1::Parser, input: &[u8]| {
            parser.response(input, LIMIT, method == Method::HEAD)
        };
        read(input, step, parse, |it| {
            (!it.is_interim()).then_some(it.framing)
        })
    };
    let Some((mut response, body)) = same_when_split(input, read) else {
        return false;
    };
    if response.is_upgrade() {
        return false;
    }
    // Exceptions: more spaces after the version, and chunks in HTTP/1.0.
    let has = |text: &[u8]| memchr::memmem::find(&input[..body.end], text).is_some();
    let is_old_chunked = response.framing != Framing::UntilClose && has(b"HTTP/1.0");
    if !(has(b"HTTP/1.0  ") || has(b"HTTP/1.1  ") || is_old_chunked) {
        let seen = read_response(&input[..body.end], method).expect("hyper refuses it");
        assert_eq!(seen.body, body.data);
    }

    let mut out = Vec::new();
    response.framing = write::response_framing(response.framing, client);
    response.keep_alive = response.framing != Framing::UntilClose;
    write::response(&response, client, &mut out);
    let encoder = Encoder::new(response.framing, Some(&response.fields));
    encode(encoder, &body, &mut out);
    let seen = read_response(&out, method).expect("hyper refuses ours, or leaves some over");
    assert_eq!(seen.start, response.status.as_str());
    assert_same(&seen, &response.fields, &body);
    true
}

fn same_when_split<T: std::fmt::Debug>(
    input: &[u8],
    read: impl Fn(usize) -> Option<(T, Body)>,
) -> Option<(T, Body)> {
    let whole = read(usize::MAX);
    for step in [1, 2 + input.len() % 29] {
        assert_eq!(
            format!("{:?}", read(step)),
            format!("{whole:?}"),
            "by {step}"
        );
    }
    whole
}

fn encode(mut encoder: Encoder, body: &Body, out: &mut Vec<u8>) {
    for piece in body.data.chunks(37).flat_map(|piece| [piece, b""]) {
        let after = encoder.frame(piece.len(), out).unwrap();
        out.extend([piece, after].concat());
    }
    encoder.finish(body.trailers.as_deref(), out).unwrap();
}

fn assert_same(seen: &Seen, fields: &Fields, body: &Body) {
    let sorted = |fields: &Fields| {
        let lower = |(name, value): (&[u8], &[u8])| (name.to_ascii_lowercase(), value.to_vec());
        let mut fields = Vec::from_iter(fields.iter().map(lower));
        fields.sort_by(|a, b| a.0.cmp(&b.0));
        fields
    };
    assert_eq!(seen.fields, sorted(fields));
    assert_eq!(seen.body, body.data);
    let sent = body.trailers.as_deref().map(sorted).unwrap_or_default();
    assert!(seen.trailers.iter().all(|trailer| sent.contains(trailer)));
}
