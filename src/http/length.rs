//! Where a message's body ends (RFC 9112, 6.3).
//!
//! These functions take `Content-Length` and `Transfer-Encoding` out of a message. Only the
//! writers put them back, so the next hop always reads the framing that we used.

use http::{StatusCode, Version};

use super::{
    fields::Fields,
    invalid::Invalid,
    names::{Name, Names},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    /// No body, and no field that says so.
    Empty,
    /// The status or a HEAD request rules a body out. It may still tell a length.
    Omitted(Option<u64>),
    Length(u64),
    /// Of unknown length, and ended by a last chunk or by END_STREAM.
    Chunked,
    /// It ends when the connection closes.
    UntilClose,
}

impl Framing {
    pub fn has_body(self) -> bool {
        matches!(self, Self::Length(1..) | Self::Chunked | Self::UntilClose)
    }

    /// The value for `Content-Length`.
    pub fn length(self) -> Option<u64> {
        match self {
            Self::Length(length) | Self::Omitted(Some(length)) => Some(length),
            _ => None,
        }
    }
}

const FRAMING: Names = Names::of(&[Name::ContentLength, Name::TransferEncoding]);

/// Also says whether the framing is beyond doubt, so that another message may follow.
pub(super) fn take_from_request(
    fields: &mut Fields,
    version: Version,
) -> Result<(Framing, bool), Invalid> {
    let length = agree(fields.all(Name::ContentLength))?;
    let chunked = is_chunked(fields);
    if version != Version::HTTP_11 && chunked != Ok(false) {
        return Err(Invalid::Malformed);
    }
    fields.remove(FRAMING);
    Ok(match (chunked?, length) {
        (true, length) => (Framing::Chunked, length.is_none()),
        (false, Some(length)) => (Framing::Length(length), true),
        (false, None) => (Framing::Empty, true),
    })
}

/// Also says whether the framing is beyond doubt, so that another message may follow.
pub(super) fn take_from_response(
    fields: &mut Fields,
    version: Version,
    status: StatusCode,
    to_head: bool,
) -> Result<(Framing, bool), Invalid> {
    let length = agree(fields.items(Name::ContentLength));
    let chunked = is_chunked(fields)?;
    fields.remove(FRAMING);
    Ok(match status.as_u16() {
        // A server that announces a body here may go on to send it.
        ..200 | 204 => (
            Framing::Omitted(None),
            !chunked && matches!(length, Ok(None | Some(0))),
        ),
        _ if to_head || status == StatusCode::NOT_MODIFIED => {
            (Framing::Omitted(if chunked { None } else { length? }), true)
        }
        _ if chunked => (
            Framing::Chunked,
            version == Version::HTTP_11 && length == Ok(None),
        ),
        _ => match length? {
            Some(length) => (Framing::Length(length), true),
            None => (Framing::UntilClose, false),
        },
    })
}

/// `chunked` alone is the one transfer coding that we can undo.
fn is_chunked(fields: &Fields) -> Result<bool, Invalid> {
    let chunked = |coding: &[u8]| coding.eq_ignore_ascii_case(b"chunked");
    let codings = fields.items(Name::TransferEncoding).enumerate();
    match codings.last() {
        None => Ok(false),
        Some((0, only)) if chunked(only) => Ok(true),
        Some((_, last)) if chunked(last) => Err(Invalid::Coding),
        Some(_) => Err(Invalid::Malformed),
    }
}

/// The one number that all these values give (RFC 9110, 8.6).
fn agree<'a>(mut values: impl Iterator<Item = &'a [u8]>) -> Result<Option<u64>, Invalid> {
    values.try_fold(None, |first, value| {
        let this = number(value, 10).filter(|&this| first.is_none_or(|first| first == this));
        this.map(Some).ok_or(Invalid::Malformed)
    })
}

/// Digits only, and no larger than a peer with signed 64-bit lengths can hold.
pub(super) fn number(digits: &[u8], radix: u32) -> Option<u64> {
    let number = digits.iter().try_fold(0_i64, |number, &digit| {
        let digit = char::from(digit).to_digit(radix)?;
        number.checked_mul(radix.into())?.checked_add(digit.into())
    });
    number.filter(|_| !digits.is_empty()).map(i64::unsigned_abs)
}
