//! Responses that the file spells out: a route's `respond` and a listener's `error_pages`.

use std::path::PathBuf;

use http::HeaderName;

use super::{
    format::{TEMPLATE, Template},
    headers::{editable_header, headers, print_headers},
    print::{Printed, inline, prints},
    read::walk::{Read, Value},
    section::{Section, section},
    shape::{
        Keys, Shape,
        Shape::{Count, Flag, Named, Table, Text},
    },
};

pub(super) const RESPOND: Shape = Table(
    Keys(&[Respond::KEYS]),
    r#"respond = { status = 403, body = "Not from here." }"#,
);

section! {
    pub struct Respond {
        /// With 401 or 403, the route is a denial.
        status: u16 = "200", Count(200, 599);
        /// The body, as text.
        body: Option<String> = Unset, Text,
            read |table, _| Some(table.value("body")?.text().map(String::from));
        /// A file that holds the body, read at load.
        file: Option<PathBuf> = Unset, Text;
        /// The response's headers.
        headers: Vec<(HeaderName, Template)> = Unset, Named(&TEMPLATE),
            read |table, _| Some(headers(table.value("headers")?, editable_header)),
            print |respond, _| print_headers(&respond.headers);
        /// The routes that outrank this denial are meant to, so they draw no warning.
        has_exceptions: bool = "false", Flag,
            print |respond, _| respond.is_denial().then_some(respond.has_exceptions);
        /// This denial matches as any other route does, and also the path as the client wrote it.
        literal: bool = "false", Flag,
            print |respond, _| respond.is_denial().then_some(respond.literal);
    }
}

impl Respond {
    pub fn is_denial(&self) -> bool {
        matches!(self.status, 401 | 403)
    }
}

impl Read for Respond {
    fn read(value: Value) -> Option<Self> {
        let table = value.table()?;
        table.at_most_one(&["body", "file"]);
        let respond = Self::read_keys(table, &())?;
        if let status @ (204 | 205 | 304) = respond.status {
            for key in ["body", "file"] {
                table.refuse(key, format_args!("a {status} has no body; remove this key"));
            }
        }
        for (key, is_set) in [
            ("has_exceptions", respond.has_exceptions),
            ("literal", respond.literal),
        ] {
            if is_set && !respond.is_denial() {
                let message = "this is for a denial, whose status is 401 or 403; remove it";
                table.refuse(key, message);
            }
        }
        Some(respond)
    }
}

/// Files by a status such as `503`, or by `4xx` or `5xx`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ErrorPages(pub Vec<(String, PathBuf)>);

impl ErrorPages {
    pub fn get(&self, status: u16) -> Option<&PathBuf> {
        let named = |name: String| self.0.iter().find(|page| page.0 == name);
        let found = named(status.to_string()).or_else(|| named(format!("{}xx", status / 100)));
        found.map(|page| &page.1)
    }
}

impl Read for ErrorPages {
    fn read(value: Value) -> Option<Self> {
        let page = |(name, value): (&str, Value)| match name.as_bytes() {
            [b'4' | b'5', b'x', b'x'] | [b'4' | b'5', b'0'..=b'9', b'0'..=b'9'] => {
                Some((name.to_owned(), value.read()?))
            }
            _ => value.check(Err(format!(
                "{name:?} is not an error status; use one from 400 to 599, \"4xx\" or \"5xx\""
            ))),
        };
        Some(Self(value.entries().into_iter().filter_map(page).collect()))
    }
}

prints! {
    Respond => |respond| respond.lines(&()).inline();
    ErrorPages => |pages| match &pages.0[..] {
        [] => Printed::Nothing,
        all => inline(all.iter().map(|(name, file)| (&**name, file.print(&Text)))),
    };
}
