//! What of a request is hashed.

use http::HeaderName;

use super::{
    headers::{cookie_name, header_name},
    print::{Printed, prints},
};

#[derive(Clone, Debug, PartialEq)]
pub enum HashKey {
    SourceIp,
    Path,
    Header(HeaderName),
    Cookie(String),
}

prints! {
    HashKey => |key| Printed::text(&match key {
        HashKey::SourceIp => "source_ip".into(),
        HashKey::Path => "path".into(),
        HashKey::Header(name) => format!("header:{name}"),
        HashKey::Cookie(name) => format!("cookie:{name}"),
    });
}

pub(super) fn hash_key(text: &str) -> Result<HashKey, String> {
    let (kind, name) = text
        .split_once(':')
        .map_or((text, None), |(kind, name)| (kind, Some(name.trim())));
    match (kind.trim().to_ascii_lowercase().as_str(), name) {
        ("source_ip", None) => Ok(HashKey::SourceIp),
        ("path", None) => Ok(HashKey::Path),
        ("header", Some(name)) => header_name(name).map(HashKey::Header),
        ("cookie", Some(name)) => cookie_name(name).map(HashKey::Cookie),
        _ => Err(format!(
            r#"unknown value {text:?}; use "source_ip", "path", "header:NAME" or "cookie:NAME""#
        )),
    }
}
