//! The hosts, paths and values that a route matches.

use std::net::IpAddr;

use super::{
    address::check_labels,
    path_hint,
    print::{Printed, prints},
    read::{hints, walk::Value},
    url::percent_encode,
};

/// Names are in lower case, with no final dot.
#[derive(Clone, Debug, PartialEq)]
pub enum HostMatch {
    Exact(String),
    /// `*.example.test`, held as `.example.test`.
    Suffix(String),
    /// `www.example.*`, held as `www.example.`.
    Prefix(String),
    Regex(Pattern),
}

#[derive(Clone, Debug, PartialEq)]
pub enum PathMatch {
    Any,
    Exact(String),
    Prefix(String),
    Regex(Pattern),
}

/// A compiled regular expression, equal to another with the same text.
#[derive(Clone, Debug)]
pub struct Pattern(pub regex::Regex);

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

/// A regular expression over bytes, equal to another with the same text.
#[derive(Clone, Debug)]
pub struct BytePattern(pub regex::bytes::Regex);

impl PartialEq for BytePattern {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

/// Without Unicode, so that `.` matches any byte that a peer may send.
pub(super) fn value_pattern(value: Value) -> Option<BytePattern> {
    let built = regex::bytes::RegexBuilder::new(value.text()?)
        .unicode(false)
        .size_limit(256 << 10)
        .build();
    value.check(built.map(BytePattern).map_err(|it| hints::bad_regex(&it)))
}

prints! {
    BytePattern => |pattern| Printed::text(pattern.0.as_str());
    Pattern => |pattern| Printed::text(pattern.0.as_str());
    HostMatch => |host| Printed::text(&host.text());
}

impl PathMatch {
    /// Whether it plainly matches every path.
    pub(super) fn takes_all(&self) -> bool {
        match self {
            Self::Any => true,
            Self::Prefix(path) => path == "/",
            Self::Regex(pattern) => {
                ["", "/", "^/", ".*", "^.*", "^.*$", "^/.*"].contains(&pattern.0.as_str())
            }
            Self::Exact(_) => false,
        }
    }
}

impl HostMatch {
    /// As the file spells it.
    pub(super) fn text(&self) -> String {
        match self {
            Self::Exact(name) => name.clone(),
            Self::Suffix(suffix) => format!("*{suffix}"),
            Self::Prefix(prefix) => format!("{prefix}*"),
            Self::Regex(pattern) => pattern.0.as_str().into(),
        }
    }
}

pub(super) fn host(text: &str) -> Result<HostMatch, String> {
    let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
    if let Ok(IpAddr::V6(ip)) = name.trim_matches(['[', ']']).parse() {
        return Ok(HostMatch::Exact(format!("[{ip}]")));
    }
    let (fixed, host) = match (name.strip_prefix("*."), name.strip_suffix(".*")) {
        (Some(rest), _) => (rest, HostMatch::Suffix(format!(".{rest}"))),
        (_, Some(rest)) => (rest, HostMatch::Prefix(format!("{rest}."))),
        _ => (name.as_str(), HostMatch::Exact(name.clone())),
    };
    if name == "*" {
        Err("a route with no `host` matches every host; remove the key".into())
    } else if let Some(regex) = path_hint::without_tilde(text) {
        let key = path_hint::regex_key("host_regex", &regex);
        Err(format!(
            "this is an expression, not a name; write {key} in its place"
        ))
    } else if let Some(domain) = name
        .strip_prefix('.')
        .filter(|rest| check_labels(rest).is_ok())
    {
        Err(format!(
            "a name does not start with a dot; write [{domain:?}, \"*.{domain}\"]"
        ))
    } else if name.contains([' ', ',']) {
        let names: Vec<_> = name
            .split([' ', ','])
            .filter(|name| !name.is_empty())
            .collect();
        Err(format!("{text:?} holds several names; write {names:?}"))
    } else if fixed.contains('*') {
        Err("`*` stands only for the first or the last labels; write \"*.example.test\" or \"www.example.*\", or use host_regex".into())
    } else if fixed.contains([':', '/']) {
        Err(format!(
            "{text:?} is more than a host; leave out the scheme, port and path"
        ))
    } else {
        check_labels(fixed).map(|()| host)
    }
}

pub(super) fn new_prefix(text: &str) -> Result<String, String> {
    match text.starts_with('/') && !text.contains(['?', '#']) {
        true => Ok(percent_encode(text)),
        false => Err(format!(
            "{text:?} is not the start of a path; write one like \"/v2\", with no query"
        )),
    }
}

pub(super) fn literal_path(text: &str) -> Result<String, String> {
    path_hint::objection(text).map_or_else(|| Ok(percent_encode(text)), Err)
}
