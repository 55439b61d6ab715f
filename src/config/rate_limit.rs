//! A listener's or a route's `rate_limit`.

use std::{fmt, time::Duration};

use http::HeaderName;

use super::{
    headers::{cookie_name, header_name},
    print::{Printed, prints},
    protocol::Protocol,
    read::walk::Table,
    section::{Section, section},
    shape::{
        Keys, LIMIT, Shape,
        Shape::{Text, Time},
    },
};

pub(super) const RATE_LIMIT: Shape = Shape::Table(
    Keys(&[RateLimit::KEYS]),
    r#"rate_limit = { rate = 100, per = "1s" }"#,
);

section! {
    pub struct RateLimit {
        /// Requests that a client may send in each period; without HTTP, connections or sessions.
        rate: u32 = Required, LIMIT;
        /// The period.
        per: Duration = r#""1s""#, Time(1);
        /// How many may come at once. By default, as many as the rate.
        burst: u32 = Computed, LIMIT,
            read |table, _| table.get("burst").or_else(|| table.get("rate"));
        /// How a client is recognised: source_ip, header:NAME or cookie:NAME.
        by: LimitBy = r#""source_ip""#, Text, read |table, _| table.parse("by", limit_by);
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum LimitBy {
    SourceIp,
    Header(HeaderName),
    Cookie(String),
}

impl RateLimit {
    /// The `rate_limit` of a listener or a route. `protocol` is `None` after an error.
    pub(super) fn read_in(parent: Table, protocol: Option<Protocol>) -> Option<Self> {
        let table = parent.table("rate_limit")?;
        let limit = Self::read_keys(table, &())?;
        if let Some(protocol) = protocol.filter(|protocol| !protocol.is_http())
            && limit.by != LimitBy::SourceIp
        {
            table.fail_at(
                "by",
                format_args!(
                    "a {} listener sees no headers or cookies; remove this key to count by address",
                    protocol.name()
                ),
            );
        }
        Some(limit)
    }
}

fn limit_by(text: &str) -> Result<LimitBy, String> {
    let (kind, name) = text.split_once(':').unwrap_or((text, ""));
    match (kind.trim().to_ascii_lowercase().as_str(), name.trim()) {
        ("source_ip", "") => Ok(LimitBy::SourceIp),
        ("header", name) if !name.is_empty() => header_name(name).map(LimitBy::Header),
        ("cookie", name) if !name.is_empty() => cookie_name(name).map(LimitBy::Cookie),
        _ => Err(format!(
            r#"unknown value {text:?}; use "source_ip", "header:NAME" or "cookie:NAME""#
        )),
    }
}

impl fmt::Display for LimitBy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SourceIp => f.write_str("source_ip"),
            Self::Header(name) => write!(f, "header:{name}"),
            Self::Cookie(name) => write!(f, "cookie:{name}"),
        }
    }
}

prints! {
    LimitBy => |by| Printed::text(&by.to_string());
    RateLimit => |limit| limit.lines(&()).inline();
}
