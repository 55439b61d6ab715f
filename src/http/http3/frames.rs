//! Watches the type and length of each frame, so that none is buffered unchecked (RFC 9114, 7.1).

use std::mem;

use bytes::{Buf, Bytes};
use h3::proto::varint::{BufExt, BufMutExt};

pub const DATA: u64 = 0;
pub const HEADERS: u64 = 1;
pub const CANCEL_PUSH: u64 = 3;
pub const SETTINGS: u64 = 4;
pub const GOAWAY: u64 = 7;
pub const MAX_PUSH_ID: u64 = 13;

/// Whether HTTP/3 defines this type, or forbids it as one of HTTP/2's. Others are skipped.
pub fn is_known(kind: u64) -> bool {
    kind <= 9 || kind == MAX_PUSH_ID
}

/// What to do with a frame's payload.
#[derive(Clone, Copy)]
pub enum Payload {
    /// Give it in pieces, as they come.
    Pass,
    /// Give it whole. Only for a length that has been checked.
    Collect,
    Skip,
}

#[derive(Default)]
pub struct Frames {
    /// Its type, the bytes that are left of it, and what becomes of them.
    frame: Option<(u64, u64, Payload)>,
    /// The start of a frame's header, or of a payload that is being collected.
    partial: Vec<u8>,
}

impl Frames {
    /// Gives a frame's type and payload, or else has used up `input`. `judge` sees the type and
    /// length of each frame before any of its payload is kept.
    pub fn next<E>(
        &mut self,
        input: &mut Bytes,
        mut judge: impl FnMut(u64, u64) -> Result<Payload, E>,
    ) -> Result<Option<(u64, Bytes)>, E> {
        loop {
            let (kind, left, payload) = match self.frame {
                Some(frame) => frame,
                None => match take_integers(&mut self.partial, input) {
                    Some([kind, length]) => (kind, length, judge(kind, length)?),
                    None => return Ok(None),
                },
            };
            let piece = match left < input.len() as u64 {
                true => input.split_to(left as usize),
                false => mem::take(input),
            };
            let left = left - piece.len() as u64;
            self.frame = (left > 0).then_some((kind, left, payload));
            match payload {
                Payload::Pass if !piece.is_empty() => return Ok(Some((kind, piece))),
                Payload::Collect if left == 0 && self.partial.is_empty() => {
                    return Ok(Some((kind, piece)));
                }
                Payload::Collect => {
                    self.partial.extend_from_slice(&piece);
                    let whole = (left == 0).then(|| mem::take(&mut self.partial));
                    return Ok(whole.map(|whole| (kind, whole.into())));
                }
                _ if left > 0 => return Ok(None),
                _ => {}
            }
        }
    }

    pub fn is_between_frames(&self) -> bool {
        self.frame.is_none() && self.partial.is_empty()
    }
}

/// Takes `N` integers from `partial` and `input`, or else moves all of `input` to `partial`.
pub fn take_integers<const N: usize>(partial: &mut Vec<u8>, input: &mut Bytes) -> Option<[u64; N]> {
    let held = partial.len();
    if held > 0 {
        partial.extend_from_slice(&input[..input.len().min(8 * N)]);
    }
    let all: &[u8] = if held > 0 { partial } else { input };
    let mut rest = all;
    let mut integers = [0; N];
    if (integers.iter_mut()).all(|it| rest.get_var().map(|value| *it = value).is_ok()) {
        let used = all.len() - rest.len() - held;
        input.advance(used);
        partial.clear();
        return Some(integers);
    }
    if held == 0 {
        partial.extend_from_slice(input);
    }
    input.clear();
    None
}

/// A frame that was collected, with its header again.
pub fn whole(kind: u64, payload: &[u8]) -> Bytes {
    let mut frame = Vec::with_capacity(16 + payload.len());
    frame.write_var(kind);
    frame.write_var(payload.len() as u64);
    frame.extend_from_slice(payload);
    frame.into()
}
