//! A route's `redirect`.

use http::{HeaderValue, StatusCode};

use super::{
    print::prints,
    read::walk::{Read, Value},
    section::{Section, section},
    shape::{Keys, Shape, Shape::*},
    url::percent_encode,
};

pub(super) const REDIRECT: Shape = Table(
    Keys(&[Redirect::KEYS]),
    r#"redirect = { to = "https://{host}{uri}" }"#,
);

section! {
    pub struct Redirect {
        /// The target, in which {host}, {uri} and {path} are filled in.
        to: Vec<Piece> = Required, Text,
            read |table, _| table.parse("to", target),
            print |redirect, _| redirect.target();
        /// 301, 302, 303, 307 or 308.
        status: StatusCode = "308", Count(301, 308),
            read |table, _| status(table.value("status")?),
            print |redirect, _| redirect.status.as_u16();
    }
}

/// A part of a redirect's target.
#[derive(Clone, Debug, PartialEq)]
pub enum Piece {
    Text(String),
    /// `{host}`: the request's host, without its port.
    Host,
    /// `{uri}`: the path and query.
    Uri,
    /// `{path}`: the path alone.
    Path,
}

impl Redirect {
    /// `to` as the file spells it.
    pub(super) fn target(&self) -> String {
        let pieces = self.to.iter().map(|piece| match piece {
            Piece::Text(text) => text,
            Piece::Host => "{host}",
            Piece::Uri => "{uri}",
            Piece::Path => "{path}",
        });
        pieces.collect()
    }
}

impl Read for Redirect {
    fn read(value: Value) -> Option<Self> {
        Self::read_keys(value.table()?, &())
    }
}

prints! {
    Redirect => |redirect| redirect.lines(&()).inline();
}

fn status(value: Value) -> Option<StatusCode> {
    match value.read()? {
        status @ 304..=306 => value.check(Err(format!(
            "{status} is not a redirect; use 301, 302, 303, 307 or 308"
        ))),
        status => StatusCode::from_u16(status).ok(),
    }
}

fn target(text: &str) -> Result<Vec<Piece>, String> {
    if text.is_empty() || HeaderValue::from_str(text).is_err() {
        return Err(format!(
            "{text:?} is not a URL; write one like \"https://{{host}}{{uri}}\""
        ));
    }
    let mut pieces = Vec::new();
    let mut rest = text;
    while !rest.is_empty() {
        let end = match rest.find('{') {
            Some(0) => rest.find('}').map_or(rest.len(), |close| close + 1),
            open => open.unwrap_or(rest.len()),
        };
        let (part, after) = rest.split_at(end);
        pieces.push(match part {
            "{host}" => Piece::Host,
            "{uri}" => Piece::Uri,
            "{path}" => Piece::Path,
            _ if part.contains(['{', '}']) => {
                return Err(format!(
                    "unknown placeholder in {part:?}; use {{host}}, {{uri}} or {{path}}"
                ));
            }
            _ => Piece::Text(percent_encode(part)),
        });
        rest = after;
    }
    Ok(pieces)
}
