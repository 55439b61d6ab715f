//! Decodes and encodes a body in any of HTTP/1's framings. Chunks are always encoded anew.

use std::io::Write;

use super::{
    chunked::{Chunked, Decoded},
    write,
};
use crate::http::{
    fields::{self, Fields},
    invalid::Invalid,
    length::Framing,
    names::Name,
};

/// Fields that a recipient must know before the body (RFC 9110, 6.5.1).
const NEVER_TRAILERS: [&str; 9] = [
    "authorization",
    "cache-control",
    "content-encoding",
    "content-range",
    "content-type",
    "expect",
    "max-forwards",
    "set-cookie",
    "trailer",
];

pub struct Decoder(Decoding);

enum Decoding {
    /// With the bytes that are left. Every body ends as `Length(0)`.
    Length(u64),
    Chunked(Chunked),
    UntilClose,
}

impl Decoder {
    pub fn new(framing: Framing) -> Self {
        Self(match framing {
            Framing::Empty | Framing::Omitted(_) => Decoding::Length(0),
            Framing::Length(length) => Decoding::Length(length),
            Framing::Chunked => Decoding::Chunked(Chunked::default()),
            Framing::UntilClose => Decoding::UntilClose,
        })
    }

    /// `input` starts with the bytes that the last call did not use.
    pub fn decode(&mut self, input: &[u8]) -> Result<Decoded, Invalid> {
        let decoded = match &mut self.0 {
            Decoding::Length(0) => Decoded::End(0, None),
            _ if input.is_empty() => Decoded::More(0),
            Decoding::Length(left) => {
                let count = (*left).min(input.len() as u64);
                *left -= count;
                Decoded::Data(0..count as usize)
            }
            Decoding::Chunked(chunked) => chunked.decode(input)?,
            Decoding::UntilClose => Decoded::Data(0..input.len()),
        };
        if let Decoded::End(..) = decoded {
            self.0 = Decoding::Length(0);
        }
        Ok(decoded)
    }

    pub fn is_done(&self) -> bool {
        matches!(self.0, Decoding::Length(0))
    }

    pub fn ends_at_close(&self) -> bool {
        matches!(self.0, Decoding::UntilClose)
    }

    /// The bytes that are left of a known length, for a caller that moves them itself.
    pub fn left(&mut self) -> Option<&mut u64> {
        match &mut self.0 {
            Decoding::Length(left) => Some(left),
            _ => None,
        }
    }
}

/// It refuses a body that differs from its announced length.
pub struct Encoder(Encoding);

enum Encoding {
    /// With the bytes that are left. Every body ends as `Length(0)`.
    Length(u64),
    /// With the names of the trailers that may follow, separated by commas.
    Chunked(Box<[u8]>),
    UntilClose,
}

impl Encoder {
    /// Only the trailers that `Trailer` in `headers` announces will be sent.
    pub fn new(framing: Framing, headers: Option<&Fields>) -> Self {
        Self(match framing {
            Framing::Empty | Framing::Omitted(_) => Encoding::Length(0),
            Framing::Length(length) => Encoding::Length(length),
            Framing::Chunked => {
                let lines = headers.into_iter().flat_map(|it| it.all(Name::Trailer));
                Encoding::Chunked(lines.collect::<Vec<_>>().join(&b',').into())
            }
            Framing::UntilClose => Encoding::UntilClose,
        })
    }

    /// Writes what goes before `length` bytes of data, and gives what goes after them.
    pub fn frame(&mut self, length: usize, out: &mut Vec<u8>) -> Result<&'static [u8], Invalid> {
        match &mut self.0 {
            Encoding::Length(left) => {
                *left = left.checked_sub(length as u64).ok_or(Invalid::Malformed)?;
            }
            // An empty chunk would end the body.
            Encoding::Chunked(_) if length > 0 => {
                let _ = write!(out, "{length:X}\r\n");
                return Ok(b"\r\n");
            }
            Encoding::Chunked(_) | Encoding::UntilClose => {}
        }
        Ok(b"")
    }

    pub fn finish(&mut self, trailers: Option<&Fields>, out: &mut Vec<u8>) -> Result<(), Invalid> {
        match &self.0 {
            Encoding::Length(1..) => return Err(Invalid::Malformed),
            Encoding::Length(0) | Encoding::UntilClose => {}
            Encoding::Chunked(announced) => {
                out.extend_from_slice(b"0\r\n");
                // Bounded, since each trailer is compared with each of these.
                let announced = || fields::items(announced).take(64);
                for (name, value) in trailers.into_iter().flat_map(Fields::iter) {
                    let is = |other: &[u8]| other.eq_ignore_ascii_case(name);
                    if announced().any(is) && !NEVER_TRAILERS.iter().any(|it| is(it.as_bytes())) {
                        write::field(name, value, out);
                    }
                }
                out.extend_from_slice(b"\r\n");
            }
        }
        self.0 = Encoding::Length(0);
        Ok(())
    }

    pub fn is_done(&self) -> bool {
        matches!(self.0, Encoding::Length(0))
    }

    /// The bytes that are left of a known length, for a caller that moves them itself.
    pub fn left(&mut self) -> Option<&mut u64> {
        match &mut self.0 {
            Encoding::Length(left) => Some(left),
            _ => None,
        }
    }
}
