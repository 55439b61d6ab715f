//! The value that the file gives a header: text, or a format that each request fills in.

use http::HeaderValue;

use super::{
    print::{Printed, inline, prints},
    read::walk::{Read, Value},
    section::{Section, section},
    shape::{
        Keys, Shape,
        Shape::{AnyOf, Table, Text},
    },
    words::{Word, words},
};

pub(super) const TEMPLATE: Shape = AnyOf(&[
    Table(
        Keys(&[ByFormat::KEYS]),
        r#"{ format = "{scheme}://{host}" }"#,
    ),
    Text,
]);

const CONTROL: &str = "a header's value cannot hold line breaks or control characters, and must be ASCII; remove the other characters";

#[derive(Clone, Debug, PartialEq)]
pub enum Template {
    Text(HeaderValue),
    Format(Vec<Part>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Part {
    Text(String),
    Variable(Variable),
}

words! {
    pub enum Variable { ClientIp, Host, Scheme, Port, RequestId, ClientCert }
}

section! {
    struct ByFormat {
        /// Text in which {client_ip}, {host}, {scheme}, {port}, {request_id} and {client_cert} are filled in.
        format: Vec<Part> = Required, Text,
            read |table, _| table.parse("format", parts), print |this, _| spell(&this.format);
    }
}

impl Template {
    pub fn is_format(&self) -> bool {
        matches!(self, Self::Format(_))
    }

    pub fn uses(&self, variable: Variable) -> bool {
        matches!(self, Self::Format(parts) if parts.contains(&Part::Variable(variable)))
    }

    /// The text around its variables.
    pub(super) fn texts(&self) -> Vec<&str> {
        fn text(part: &Part) -> Option<&str> {
            match part {
                Part::Text(text) => Some(text),
                Part::Variable(_) => None,
            }
        }
        match self {
            Self::Text(value) => str::from_utf8(value.as_bytes()).into_iter().collect(),
            Self::Format(parts) => parts.iter().filter_map(text).collect(),
        }
    }
}

impl Read for HeaderValue {
    fn read(value: Value) -> Option<Self> {
        value.parse(|text| text.parse().map_err(|_| CONTROL.into()))
    }
}

impl Read for Template {
    fn read(value: Value) -> Option<Self> {
        match value.raw().is_table() {
            true => Some(Self::Format(
                ByFormat::read_keys(value.table()?, &())?.format,
            )),
            false => value.read().map(Self::Text),
        }
    }
}

prints! {
    HeaderValue => |value| print_text(value);
    Template => |template| match template {
        Template::Text(value) => print_text(value),
        Template::Format(parts) => inline([("format", Printed::text(&spell(parts)))]),
    };
}

fn print_text(value: &HeaderValue) -> Printed {
    Printed::text(&String::from_utf8_lossy(value.as_bytes()))
}

fn spell(parts: &[Part]) -> String {
    let spell = |part: &Part| match part {
        Part::Text(text) => text.replace('{', "{{").replace('}', "}}"),
        Part::Variable(variable) => format!("{{{}}}", variable.word()),
    };
    parts.iter().map(spell).collect()
}

fn parts(text: &str) -> Result<Vec<Part>, String> {
    HeaderValue::from_str(text).map_err(|_| CONTROL)?;
    let (mut parts, mut rest) = (Vec::new(), text);
    while let Some(first) = rest.chars().next() {
        let is_doubled = rest.starts_with("{{") || rest.starts_with("}}");
        if matches!(first, '{' | '}') && !is_doubled {
            let (found, after) = rest.split_at(rest.find('}').map_or(rest.len(), |at| at + 1));
            parts.push(Part::Variable(variable(found)?));
            rest = after;
            continue;
        }
        match parts.last_mut() {
            Some(Part::Text(text)) => text.push(first),
            _ => parts.push(Part::Text(first.into())),
        }
        rest = &rest[first.len_utf8() + usize::from(is_doubled)..];
    }
    Ok(parts)
}

/// `text` has its braces.
pub(super) fn variable(text: &str) -> Result<Variable, String> {
    let name = text.strip_prefix('{').and_then(|it| it.strip_suffix('}'));
    let mut all = Variable::ALL.iter().copied();
    all.find(|known| Some(known.word()) == name).ok_or_else(|| {
        format!(
            "{text:?} is not a variable; use {{{}}}, or double a brace to send it",
            Variable::WORDS.join("}, {")
        )
    })
}
