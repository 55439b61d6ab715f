//! Parses the start line and headers of HTTP/1 messages.

use std::mem::MaybeUninit;

use http::{Method, StatusCode, Version};
use httparse::{EMPTY_HEADER, Header, ParserConfig, Status};
use memchr::{memchr, memchr_iter};

use crate::http::{
    fields::{Fields, MAX_FIELDS, Span},
    head::{Request, Response},
    invalid::Invalid,
};

/// Fields that are parsed without an allocation.
const USUAL_FIELDS: usize = 48;

/// What was parsed and the bytes that it took, or `None` if more are needed.
type Parsed<T> = Result<Option<(T, usize)>, Invalid>;

/// The length of the line breaks that may come before a message (RFC 9112, 2.2). Skip them first.
pub fn blank_lines(input: &[u8]) -> usize {
    let mut rest = input;
    while let [b'\r', b'\n', after @ ..] | [b'\n', after @ ..] = rest {
        rest = after;
    }
    input.len() - rest.len()
}

/// Give it all the bytes of the message so far, each time that there are more.
#[derive(Default)]
pub struct Parser {
    /// Bytes that are known to hold no blank line.
    scanned: u32,
}

impl Parser {
    /// `limit` bounds the request line and the headers together.
    pub fn request(&mut self, input: &[u8], limit: usize) -> Parsed<Request> {
        match self.parse(input, limit, request) {
            Err(Invalid::TooLarge) if memchr(b'\n', &input[..limit.min(input.len())]).is_none() => {
                Err(Invalid::TargetTooLong)
            }
            parsed => parsed,
        }
    }

    /// `to_head` says that the request's method was HEAD.
    pub fn response(&mut self, input: &[u8], limit: usize, to_head: bool) -> Parsed<Response> {
        self.parse(input, limit, |input| response(input, to_head))
    }

    /// httparse starts over at each call. So after a first try, which usually finds the whole
    /// section, only new bytes are scanned until the blank line has come.
    fn parse<T>(
        &mut self,
        input: &[u8],
        limit: usize,
        parse: impl FnOnce(&[u8]) -> Parsed<T>,
    ) -> Parsed<T> {
        let input = &input[..limit.min(input.len())];
        let scanned = std::mem::take(&mut self.scanned) as usize;
        let is_full = input.len() == limit;
        let new = input.get(scanned..).unwrap_or(input);
        let ends_section = |at: usize| matches!(new[at + 1..], [b'\n', ..] | [b'\r', b'\n', ..]);
        if scanned == 0 || is_full || memchr_iter(b'\n', new).any(ends_section) {
            match parse(input)? {
                None if is_full => return Err(Invalid::TooLarge),
                None => {}
                whole => return Ok(whole),
            }
        }
        self.scanned = input.len().saturating_sub(2) as u32;
        Ok(None)
    }
}

/// httparse refuses a target that is not UTF-8, so the request line is split here.
fn request(input: &[u8]) -> Parsed<Request> {
    let line_end = memchr(b'\n', input);
    let line = &input[..line_end.unwrap_or(input.len())];
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    // Without an early exit, the compiler checks many bytes at once.
    if (line.iter()).fold(false, |found, byte| found | byte.is_ascii_control()) {
        return Err(Invalid::Malformed);
    }
    let Some(line_end) = line_end else {
        return Ok(None);
    };
    let (method, target, version) = request_line(line).ok_or(Invalid::Malformed)?;
    let Some((fields, length)) = section(input, line_end + 1)? else {
        return Ok(None);
    };
    let request = Request::new(method, Span::within(input, target), version, fields)?;
    Ok(Some((request, length)))
}

fn request_line(line: &[u8]) -> Option<(Method, &[u8], Version)> {
    let (line, version) = match line.split_last_chunk()? {
        (line, b" HTTP/1.1") => (line, Version::HTTP_11),
        (line, b" HTTP/1.0") => (line, Version::HTTP_10),
        _ => return None,
    };
    let space = line.iter().position(|&byte| byte == b' ')?;
    let (method, target) = (Method::from_bytes(&line[..space]).ok()?, &line[space + 1..]);
    // A fragment is no part of a request, and servers disagree on what it does to the path.
    let end = memchr::memchr2(b' ', b'#', target).unwrap_or(target.len());
    (end > 0 && !target[end..].contains(&b' ')).then_some((method, &target[..end], version))
}

/// Parses the fields from `start` to the blank line. Folded lines and a space before the colon
/// are refused.
pub(super) fn section(input: &[u8], start: usize) -> Parsed<Fields> {
    fn parse<'a>(input: &'a [u8], start: usize, room: &mut [Header<'a>]) -> Parsed<Fields> {
        Ok(match httparse::parse_headers(&input[start..], room)? {
            Status::Partial => None,
            Status::Complete((length, headers)) => {
                let end = start + length;
                Some((Fields::parsed(&input[..end], headers), end))
            }
        })
    }
    match parse(input, start, &mut [EMPTY_HEADER; USUAL_FIELDS]) {
        Err(Invalid::TooLarge) => parse(input, start, &mut vec![EMPTY_HEADER; MAX_FIELDS]),
        parsed => parsed,
    }
}

fn response(input: &[u8], to_head: bool) -> Parsed<Response> {
    let mut room = [const { MaybeUninit::uninit() }; USUAL_FIELDS];
    match response_with(input, to_head, &mut room) {
        Err(Invalid::TooLarge) => {
            response_with(input, to_head, &mut Box::new_uninit_slice(MAX_FIELDS))
        }
        parsed => parsed,
    }
}

fn response_with<'a>(
    input: &'a [u8],
    to_head: bool,
    room: &mut [MaybeUninit<Header<'a>>],
) -> Parsed<Response> {
    let mut parsed = httparse::Response::new(&mut []);
    // RFC 9112, 4, 5.1 and 5.2: a proxy accepts these in a response, and passes on the clean form.
    let status = ParserConfig::default()
        .allow_multiple_spaces_in_response_status_delimiters(true)
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .parse_response_with_uninit_headers(&mut parsed, input, room)?;
    let Status::Complete(length) = status else {
        return Ok(None);
    };
    let head = &input[..length];
    let version = match parsed.version {
        Some(0) => Version::HTTP_10,
        _ => Version::HTTP_11,
    };
    let status = StatusCode::from_u16(parsed.code.unwrap_or(0)).map_err(|_| Invalid::Malformed)?;
    let mut fields = Fields::parsed(head, parsed.headers);
    if memchr_iter(b'\n', head).count() > fields.len() + 2 {
        fields.unfold();
    }
    let reason = reason(head).map(|reason| Span::within(head, reason));
    let response = Response::received(version, status, reason, fields, to_head)?;
    Ok(Some((response, length)))
}

/// httparse gives no reason phrase that has bytes above ASCII.
fn reason(head: &[u8]) -> Option<&[u8]> {
    let after_version = head.get("HTTP/1.1".len()..memchr(b'\n', head)?)?;
    Some(after_version.trim_ascii().get("200".len()..)?.trim_ascii())
}

impl From<httparse::Error> for Invalid {
    fn from(error: httparse::Error) -> Self {
        match error {
            httparse::Error::TooManyHeaders => Self::TooLarge,
            _ => Self::Malformed,
        }
    }
}
