//! Names and values of headers, and a route's changes to them.

use http::{HeaderName, HeaderValue, header::HOST};

use super::{
    print::{Printed, inline, prints},
    read::walk::{Read, Table, Value},
    section::{Section, section},
    shape::{Keys, Shape, Shape::*, TEXTS},
};

/// Headers that frame a message or belong to one connection.
const FRAMING: [&str; 8] = [
    "connection",
    "content-length",
    "keep-alive",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

pub(super) const HEADER_EDITS: Shape = Shape::Table(
    Keys(&[HeaderEdits::KEYS]),
    r#"{ set = { Name = "value" }, remove = ["Name"] }"#,
);

section! {
    #[derive(Default)]
    pub struct HeaderEdits {
        /// Headers to add or replace.
        set: Vec<(HeaderName, HeaderValue)> = Unset, Named(&Text),
            read |table, _| Some(headers(table.value("set")?, editable_header)),
            print |edits, _| print_headers(&edits.set);
        /// Names of headers to remove.
        remove: Vec<HeaderName> = Unset, TEXTS,
            read |table, _| Some(table.parse_items("remove", editable_header));
    }
}

impl Read for HeaderEdits {
    fn read(value: Value) -> Option<Self> {
        Self::read_keys(value.table()?, &())
    }
}

impl HeaderEdits {
    pub(super) fn read_for_request(table: Table) -> Option<Self> {
        for value in table.items("remove") {
            if value.parse(editable_header) == Some(HOST) {
                value.fail("a request needs its `Host`; use `set` to replace it");
            }
        }
        Self::read_keys(table, &())
    }
}

prints! {
    HeaderEdits => |edits| Printed::Dotted(edits.lines(&()));
    HeaderName => |name| Printed::text(name.as_str());
    HeaderValue => |value| print_value(value);
}

fn print_value(value: &HeaderValue) -> Printed {
    Printed::text(&String::from_utf8_lossy(value.as_bytes()))
}

pub(super) fn print_headers(headers: &[(HeaderName, HeaderValue)]) -> Option<Printed> {
    let pairs = headers
        .iter()
        .map(|(name, value)| (name.as_str(), print_value(value)));
    (!headers.is_empty()).then(|| inline(pairs))
}

pub(super) fn header_name(text: &str) -> Result<HeaderName, String> {
    text.parse()
        .map_err(|_| format!("{text:?} is not a header name; use letters, digits and `-`"))
}

/// A header that the file may set or remove.
pub(super) fn editable_header(text: &str) -> Result<HeaderName, String> {
    let name = header_name(text)?;
    match FRAMING.contains(&name.as_str()) {
        true => Err(format!(
            "changing `{text}` would break the framing of messages; leave it to the balancer"
        )),
        false => Ok(name),
    }
}

impl Read for HeaderValue {
    fn read(value: Value) -> Option<Self> {
        value.parse(|text| {
            text.parse().map_err(|_| {
                "a header's value cannot hold line breaks or control characters; remove them".into()
            })
        })
    }
}

/// A table of headers, in the order of their names.
pub(super) fn headers(
    value: Value,
    name: impl Fn(&str) -> Result<HeaderName, String>,
) -> Vec<(HeaderName, HeaderValue)> {
    let entries = value.entries().into_iter();
    let mut found: Vec<_> = entries
        .filter_map(|(text, value)| Some((value.check(name(text))?, value)))
        .collect();
    found.sort_by(|(a, _), (b, _)| a.as_str().cmp(b.as_str()));
    for pair in found.windows(2).filter(|pair| pair[0].0 == pair[1].0) {
        pair[1]
            .1
            .fail("this header is set twice, since names ignore letter case; keep one");
    }
    found
        .into_iter()
        .filter_map(|(name, value)| Some((name, value.read()?)))
        .collect()
}

/// Cookies are named by the same grammar as headers, but keep their letter case.
pub(super) fn cookie_name(text: &str) -> Result<String, String> {
    match header_name(text) {
        Ok(_) if !text.contains('"') => Ok(text.into()),
        _ => Err(format!(
            "{text:?} is not a cookie name; use letters, digits, `-` and `_`"
        )),
    }
}
