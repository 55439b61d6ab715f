//! The parts of a request's target.

use std::borrow::Cow;

use http::StatusCode;
use percent_encoding::percent_decode_str;

use super::response::Failure;

/// Undoes percent-encoding. A stray `%` is an error, since it shows that a name was not encoded.
pub fn decode(text: &str) -> Result<String, Failure> {
    let starts_with_hex =
        |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    match percent_decode_str(text).decode_utf8() {
        Ok(decoded) if text.split('%').skip(1).all(starts_with_hex) => Ok(decoded.into_owned()),
        _ => {
            let why = format!("{text:?} is not percent-encoded UTF-8");
            Err(Failure::new(StatusCode::BAD_REQUEST, why))
        }
    }
}

/// A query's names and values, under the same rules.
pub fn pairs(query: &str) -> Result<impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)>, Failure> {
    decode(query)?;
    Ok(form_urlencoded::parse(query.as_bytes()))
}
