//! Names and values of headers, and the file's changes to them.

use http::{HeaderName, header::HOST};

use super::{
    format::{TEMPLATE, Template},
    matcher::{BytePattern, value_pattern},
    print::{Print, Printed, inline, prints},
    read::walk::{Read, Table, Value},
    section::{Section, section},
    shape::{Keys, Shape, Shape::*, TEXTS},
};

/// Headers that frame a message or belong to one connection.
pub const FRAMING: [&str; 8] = [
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
const REPLACEMENT: Shape = Shape::Table(
    Keys(&[Replacement::KEYS]),
    r#"{ name = "Location", regex = '^http:', with = "https:" }"#,
);

section! {
    #[derive(Default)]
    pub struct HeaderEdits {
        /// Headers to add or replace.
        set: Vec<(HeaderName, Template)> = Unset, Named(&TEMPLATE),
            read |table, _| Some(headers(table.value("set")?, editable_header)),
            print |edits, _| print_headers(&edits.set);
        /// Names of headers to remove. A final * stands for any ending.
        remove: Vec<HeaderName> = Unset, TEXTS,
            read |table, _| Some(table.parse_items("remove", editable_header));
        /// Changes within the values of headers.
        replace: Vec<Replacement> = Unset, List(&REPLACEMENT);
    }
}

section! {
    pub struct Replacement {
        /// The header, in each of whose lines the first match is replaced.
        name: HeaderName = Required, Text, read |table, _| table.parse("name", editable_header);
        /// A regular expression.
        regex: BytePattern = Required, Text, read |table, _| value_pattern(table.value("regex")?);
        /// What replaces the match. $1 is its first group.
        text as "with": Template = Required, TEMPLATE;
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

    pub fn is_empty(&self) -> bool {
        self.set.is_empty() && self.remove.is_empty() && self.replace.is_empty()
    }

    pub fn templates(&self) -> impl Iterator<Item = &Template> {
        let set = self.set.iter().map(|(_, template)| template);
        set.chain(self.replace.iter().map(|replacement| &replacement.text))
    }
}

impl Read for Replacement {
    fn read(value: Value) -> Option<Self> {
        let table = value.table()?;
        let replacement = Self::read_keys(table, &())?;
        let regex = &replacement.regex.0;
        let is_known = |group: &str| match group.parse::<usize>() {
            Ok(number) => number < regex.captures_len(),
            Err(_) => regex.capture_names().any(|name| name == Some(group)),
        };
        let groups = replacement.text.texts().into_iter().flat_map(groups);
        for group in groups.filter(|group| !is_known(group)) {
            table.fail_at("with", format_args!(
                "the expression has no group `{group}`; write ${{1}} where a letter follows, and $$ for a dollar sign"
            ));
        }
        Some(replacement)
    }
}

/// The groups that a replacement names, as `$1` or `${name}`.
fn groups(text: &str) -> impl Iterator<Item = &str> {
    let names = text.split("$$").flat_map(|part| part.split('$').skip(1));
    let names = names.filter_map(|rest| match rest.strip_prefix('{') {
        Some(braced) => Some(braced.split_once('}')?.0),
        None => (rest.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')).next(),
    });
    names.filter(|name| !name.is_empty())
}

prints! {
    HeaderEdits => |edits| Printed::Dotted(edits.lines(&()));
    Replacement => |replacement| replacement.lines(&()).inline();
    HeaderName => |name| Printed::text(name.as_str());
}

pub(super) fn print_headers(headers: &[(HeaderName, impl Print)]) -> Option<Printed> {
    let pairs = headers
        .iter()
        .map(|(name, value)| (name.as_str(), value.print(&Text)));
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

/// A table of headers, in the order of their names.
pub(super) fn headers<T: Read>(
    value: Value,
    name: impl Fn(&str) -> Result<HeaderName, String>,
) -> Vec<(HeaderName, T)> {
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
