//! What a route asks of a request, beyond its host and path.

use http::Method;
use ipnet::IpNet;

use super::{
    headers::{FRAMING, cookie_name, header_name},
    matcher::{BytePattern, value_pattern},
    print::{Print, Printed, inline, list, prints},
    protocol::{HTTP, Protocol},
    read::walk::{Read, Table, Value},
    section::{Section, section},
    shape::{
        Keys, Shape,
        Shape::{AnyOf, Flag, Named, Text},
        TEXTS,
    },
};

const EXPECTED: Shape = AnyOf(&[
    Shape::Table(Keys(&[ByRegex::KEYS]), "{ regex = '^a' }"),
    Flag,
    TEXTS,
]);

section! {
    /// All of them must hold.
    #[derive(Default)]
    pub struct Conditions in Context {
        /// Methods, of which the request must have one.
        method: Vec<String> = Unset, TEXTS, fits http,
            read |table, _| Some(table.parse_items("method", method));
        /// CIDRs, of which one must hold the client's address.
        source: Vec<IpNet> = Unset, TEXTS;
        /// Headers by name: a value, a list of values, { regex }, true or false.
        header: Vec<(String, Expected)> = Unset, Named(&EXPECTED), fits http,
            read |table, _| by_name(table, "header", visible_header),
            print |conditions, _| print_by_name(&conditions.header);
        /// Cookies by name, with the same values.
        cookie: Vec<(String, Expected)> = Unset, Named(&EXPECTED), fits http,
            read |table, _| by_name(table, "cookie", cookie_name),
            print |conditions, _| print_by_name(&conditions.cookie);
        /// Query parameters by name, with the same values.
        query: Vec<(String, Expected)> = Unset, Named(&EXPECTED), fits http,
            read |table, _| by_name(table, "query", parameter),
            print |conditions, _| print_by_name(&conditions.query);
    }
}

section! {
    struct ByRegex {
        /// A regular expression for the value.
        regex: BytePattern = Required, Text, read |table, _| value_pattern(table.value("regex")?);
    }
}

/// What is asked of a header, a cookie or a query parameter.
#[derive(Clone, Debug, PartialEq)]
pub enum Expected {
    Present,
    Absent,
    OneOf(Vec<String>),
    Regex(BytePattern),
}

/// The listener's protocol, if it can have routes at all.
type Context<'a> = Option<Protocol>;

fn http(protocol: &Context) -> Option<String> {
    (*protocol)?.unless_among(HTTP)
}

impl Conditions {
    pub(super) fn read(table: Table, protocol: Option<Protocol>) -> Option<Self> {
        table.refuse_empty("method");
        table.refuse_empty("source");
        Self::read_keys(table, &protocol)
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether `wider` is sure to hold wherever these do.
    pub(super) fn imply(&self, wider: &Self) -> bool {
        let named = |own: &[(String, Expected)], wider: &[(String, Expected)]| {
            wider.iter().all(|(name, wider)| {
                (own.iter()).any(|(other, own)| other == name && own.implies(wider))
            })
        };
        is_narrower(&self.method, &wider.method, String::eq)
            && is_narrower(&self.source, &wider.source, |own, net| net.contains(own))
            && named(&self.header, &wider.header)
            && named(&self.cookie, &wider.cookie)
            && named(&self.query, &wider.query)
    }
}

/// An empty list stands for everything.
fn is_narrower<T>(own: &[T], wider: &[T], is_in: impl Fn(&T, &T) -> bool) -> bool {
    let is_covered = |item| wider.iter().any(|other| is_in(item, other));
    wider.is_empty() || !own.is_empty() && own.iter().all(is_covered)
}

impl Expected {
    pub fn accepts(&self, value: &[u8]) -> bool {
        match self {
            Self::Present => true,
            Self::Absent => false,
            Self::OneOf(values) => values.iter().any(|it| it.as_bytes() == value),
            Self::Regex(pattern) => pattern.0.is_match(value),
        }
    }

    fn implies(&self, wider: &Self) -> bool {
        match self {
            Self::OneOf(values) => values.iter().all(|it| wider.accepts(it.as_bytes())),
            Self::Regex(_) if *wider == Self::Present => true,
            _ => self == wider,
        }
    }
}

impl Read for Expected {
    fn read(value: Value) -> Option<Self> {
        match value.raw().as_bool() {
            Some(true) => Some(Self::Present),
            Some(false) => Some(Self::Absent),
            None if value.raw().is_table() => {
                Some(Self::Regex(ByRegex::read_keys(value.table()?, &())?.regex))
            }
            None if value.items().len() == 0 => {
                value.check(Err("the list is empty; give at least one value".into()))
            }
            None => value.read().map(Self::OneOf),
        }
    }
}

prints! {
    Expected => |expected| match expected {
        Expected::Present => Printed::Literal("true".into()),
        Expected::Absent => Printed::Literal("false".into()),
        Expected::OneOf(values) => list(values.iter().map(|value| Printed::text(value))),
        Expected::Regex(pattern) => inline([("regex", Printed::text(pattern.0.as_str()))]),
    };
}

fn print_by_name(all: &[(String, Expected)]) -> Option<Printed> {
    let pairs = all.iter().map(|(name, it)| (&**name, it.print(&EXPECTED)));
    (!all.is_empty()).then(|| inline(pairs))
}

fn by_name(
    table: Table,
    key: &str,
    name: fn(&str) -> Result<String, String>,
) -> Option<Vec<(String, Expected)>> {
    let entry = |(text, value): (_, Value)| Some((value.check(name(text))?, value.read()?));
    let entries = table.value(key)?.entries();
    Some(entries.into_iter().filter_map(entry).collect())
}

fn method(text: &str) -> Result<String, String> {
    let method = text.to_ascii_uppercase();
    match method.parse::<Method>() {
        Ok(_) if !method.contains(['|', '*', '!']) => Ok(method),
        _ => Err(format!(
            "{text:?} is not a method; write one like \"GET\", or a list like [\"GET\", \"HEAD\"]"
        )),
    }
}

fn visible_header(text: &str) -> Result<String, String> {
    match header_name(text)?.as_str() {
        name if FRAMING.contains(&name) && !["upgrade", "trailer"].contains(&name) => Err(format!(
            "`{text}` belongs to one connection, so routes never see it; remove this condition"
        )),
        name => Ok(name.into()),
    }
}

fn parameter(text: &str) -> Result<String, String> {
    match text {
        "" => Err("a parameter needs a name; write query = { name = \"value\" }".into()),
        _ => Ok(text.into()),
    }
}
