//! Decodes the chunked transfer coding (RFC 9112, 7.1). Every line must end in CRLF.

use std::ops::Range;

use super::parse::section;
use crate::http::{fields::Fields, invalid::Invalid, length::number};

/// The bound on one size line, on the trailer section, and on [`Chunked::overhead`].
const LIMIT: usize = 16 * 1024;
/// What each size line may take beyond its chunk's size: room for a signature.
const FREE_OVERHEAD: u64 = 256;

/// What comes next in a body. Each says how much of the input it used.
#[derive(Debug)]
pub enum Decoded {
    /// More input is needed.
    More(usize),
    /// Never empty. The input is used up to its end.
    Data(Range<usize>),
    End(usize, Option<Box<Fields>>),
}

#[derive(Default)]
pub(super) struct Chunked {
    state: State,
    /// Bytes of extensions that no data has made up for, which `max_body_size` would not count.
    overhead: u32,
    /// Bytes of the size line or the trailers in which it does not end.
    scanned: u32,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Size,
    Data(u64),
    AfterData,
    Trailers,
}

impl Chunked {
    pub fn decode(&mut self, input: &[u8]) -> Result<Decoded, Invalid> {
        let mut used = 0;
        loop {
            let rest = &input[used..];
            match (self.state, rest) {
                (_, []) | (State::AfterData, [b'\r']) => return Ok(Decoded::More(used)),
                (State::Size, _) => {
                    let Some(end) = self.line_end(rest)? else {
                        return Ok(Decoded::More(used));
                    };
                    self.scanned = 0;
                    self.state = match self.size(&rest[..end - 2])? {
                        0 => State::Trailers,
                        size => State::Data(size),
                    };
                    used += end;
                }
                (State::Data(left), _) => {
                    let count = left.min(rest.len() as u64);
                    self.state = match left - count {
                        0 => State::AfterData,
                        left => State::Data(left),
                    };
                    return Ok(Decoded::Data(used..used + count as usize));
                }
                (State::AfterData, [b'\r', b'\n', ..]) => {
                    self.state = State::Size;
                    used += 2;
                }
                (State::AfterData, _) => return Err(Invalid::Malformed),
                (State::Trailers, [b'\r', b'\n', ..]) => return Ok(Decoded::End(used + 2, None)),
                (State::Trailers, _) => match self.line_end(rest)? {
                    None => return Ok(Decoded::More(used)),
                    Some(end) if rest[..end].ends_with(b"\r\n\r\n") => {
                        let (fields, _) = section(&rest[..end], 0)?.ok_or(Invalid::Malformed)?;
                        return Ok(Decoded::End(used + end, fields.into_trailers()));
                    }
                    Some(_) => {}
                },
            }
        }
    }

    /// The end of the next line that has not been scanned yet.
    fn line_end(&mut self, input: &[u8]) -> Result<Option<usize>, Invalid> {
        let (input, start) = (&input[..input.len().min(LIMIT)], self.scanned as usize);
        let end = memchr::memchr(b'\n', &input[start..]).map(|at| start + at + 1);
        self.scanned = end.unwrap_or(input.len()) as u32;
        match end {
            None if input.len() == LIMIT => Err(Invalid::TooLarge),
            Some(end) if !input[..end].ends_with(b"\r\n") => Err(Invalid::Malformed),
            end => Ok(end),
        }
    }

    /// Extensions are checked and dropped.
    fn size(&mut self, line: &[u8]) -> Result<u64, Invalid> {
        let digits = line.iter().take_while(|it| it.is_ascii_hexdigit()).count();
        let (size, rest) = (number(&line[..digits], 16), &line[digits..]);
        let has_control = rest.iter().any(|&it| it.is_ascii_control() && it != b'\t');
        let is_sound = !has_control && matches!(rest.trim_ascii_start(), [] | [b';', ..]);
        let size = size.filter(|_| is_sound).ok_or(Invalid::Malformed)?;
        let overhead = u64::from(self.overhead) + line.len() as u64;
        self.overhead = overhead.saturating_sub(size + FREE_OVERHEAD) as u32;
        match self.overhead as usize > LIMIT {
            true => Err(Invalid::TooLarge),
            false => Ok(size),
        }
    }
}
