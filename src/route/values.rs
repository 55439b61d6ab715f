//! The values that a request has for a header, a cookie or a query parameter: as the standards
//! define them, and as servers may read them.

use std::borrow::Cow;

use super::readings::decode;
use crate::http::{Name, Request, target};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Header,
    Cookie,
    Query,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Field {
    pub place: Place,
    pub name: String,
}

impl Field {
    /// Whether `test` accepts one of the values under this very name.
    pub fn any(&self, request: &Request, mut test: impl FnMut(&[u8]) -> bool) -> bool {
        let own = self.name.as_bytes();
        match self.place {
            Place::Header => {
                headers(request).any(|(name, value)| name.eq_ignore_ascii_case(own) && test(value))
            }
            Place::Cookie => cookies(request).any(|cookie| {
                let value = cookie
                    .strip_prefix(own)
                    .and_then(|it| it.strip_prefix(b"="));
                value.is_some_and(&mut test)
            }),
            Place::Query => (parameters(request).map(pair))
                .any(|(name, value)| *form_decode(name) == *own && test(&form_decode(value))),
        }
    }

    /// The same under every name that a server may take for this one, with the values undecoded.
    pub fn any_alike(&self, request: &Request, mut test: impl FnMut(&[u8]) -> bool) -> bool {
        let own = self.name.as_bytes();
        let mut visit = |whole: &[u8]| {
            let inner = whole.split(|byte| self.separators().contains(byte)).skip(1);
            let mut pairs = [whole].into_iter().chain(inner).map(pair);
            pairs.any(|(name, value)| is_parameter(name, own) && test(value))
        };
        match self.place {
            Place::Header => {
                headers(request).any(|(name, value)| is_header(name, own) && test(value))
            }
            Place::Cookie => cookies(request).any(&mut visit),
            Place::Query => parameters(request).any(&mut visit),
        }
    }

    /// A value of `any_alike`, as `any` would give it.
    pub fn standard<'a>(&self, value: &'a [u8]) -> Cow<'a, [u8]> {
        match self.place {
            Place::Query => form_decode(value),
            Place::Header | Place::Cookie => value.into(),
        }
    }

    /// Whether `test` accepts something that a server may make of a value of `any_alike`.
    pub fn any_reading(&self, value: &[u8], test: impl Fn(&[u8]) -> bool) -> bool {
        let tidied = |value: &[u8]| {
            let start = value.split(|&byte| byte == 0).next().unwrap_or_default();
            test(value) || test(&unquote(start.trim_ascii()))
        };
        let mut pieces = value.split(|byte| self.separators().contains(byte));
        if self.place == Place::Header {
            return tidied(value) || pieces.any(tidied);
        }
        let read = |it: &[u8]| tidied(it) || tidied(&decoded(it)) || tidied(&lenient(it));
        read(value) || (pieces.next()).is_some_and(|it| it.len() < value.len() && read(it))
    }

    /// Where some servers split what is one value to others.
    fn separators(&self) -> &'static [u8] {
        match self.place {
            Place::Header => b",",
            Place::Cookie => b", \t",
            Place::Query => b";",
        }
    }
}

fn headers(request: &Request) -> impl Iterator<Item = (&[u8], &[u8])> {
    let upgrade = request.upgrade().map(|offers| (&b"upgrade"[..], offers));
    request.fields.iter().chain(upgrade)
}

fn cookies(request: &Request) -> impl Iterator<Item = &[u8]> {
    let lines = request.fields.all(Name::Cookie);
    (lines.flat_map(|line| line.split(|&byte| byte == b';'))).map(<[u8]>::trim_ascii)
}

fn parameters(request: &Request) -> impl Iterator<Item = &[u8]> {
    let query = target::split(request.target()).1.unwrap_or_default();
    query.split(|&byte| byte == b'&')
}

fn pair(text: &[u8]) -> (&[u8], &[u8]) {
    match text.iter().position(|&byte| byte == b'=') {
        Some(at) => (&text[..at], &text[at + 1..]),
        None => (text, b""),
    }
}

fn spaced(text: &[u8]) -> Vec<u8> {
    let space = |&byte: &u8| if byte == b'+' { b' ' } else { byte };
    text.iter().map(space).collect()
}

fn form_decode(text: &[u8]) -> Cow<'_, [u8]> {
    match text.contains(&b'+') {
        true => Vec::from_iter(percent_encoding::percent_decode(&spaced(text))).into(),
        false if text.contains(&b'%') => percent_encoding::percent_decode(text).into(),
        false => text.into(),
    }
}

fn decoded(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'%') {
        return text.into();
    }
    let mut out = Vec::new();
    decode(text, &mut out, |_| true);
    out.into()
}

/// Like `form_decode`, with IIS's `%uXXXX` too.
fn lenient(text: &[u8]) -> Cow<'_, [u8]> {
    match text.contains(&b'+') {
        true => decoded(&spaced(text)).into_owned().into(),
        false => decoded(text),
    }
}

/// The inside of a quoted string, in which Python also reads octal escapes.
fn unquote(text: &[u8]) -> Cow<'_, [u8]> {
    let [b'"', inside @ .., b'"'] = text else {
        return text.into();
    };
    let (mut out, mut rest) = (Vec::new(), inside);
    loop {
        let (byte, after) = match rest {
            [
                b'\\',
                a @ b'0'..=b'3',
                b @ b'0'..=b'7',
                c @ b'0'..=b'7',
                after @ ..,
            ] => ((a & 7) << 6 | (b & 7) << 3 | (c & 7), after),
            [b'\\', byte, after @ ..] | [byte, after @ ..] => (*byte, after),
            [] => return out.into(),
        };
        out.push(byte);
        rest = after;
    }
}

fn is_alike(name: &[u8], own: &[u8], is_filler: impl Fn(&u8) -> bool) -> bool {
    let same = |(a, b): (&u8, &u8)| a.eq_ignore_ascii_case(b) || is_filler(a) && is_filler(b);
    name.len() == own.len() && name.iter().zip(own).all(same)
}

/// CGI and its heirs turn a name's punctuation into `_`.
fn is_header(name: &[u8], own: &[u8]) -> bool {
    is_alike(name, own, |byte| !byte.is_ascii_alphanumeric())
}

/// ASP.NET ignores case, PHP turns some punctuation into `_`, and many read `a[]` as `a`.
fn is_parameter(name: &[u8], own: &[u8]) -> bool {
    let is_own = |name: &[u8]| is_alike(name, own, |byte| b"_. [".contains(byte));
    if name.len() < own.len() || is_own(name) {
        return name.len() == own.len();
    }
    let name = lenient(name);
    let name = name.split(|&byte| byte == 0).next().unwrap_or_default();
    let name = name.trim_ascii();
    let is_list = |name: &[u8]| {
        let parts = name.split_at_checked(own.len());
        parts.is_some_and(|(start, rest)| is_own(start) && matches!(rest, [] | [b'[' | b']', ..]))
    };
    is_list(name) || name.strip_prefix(b"[").is_some_and(is_list)
}
