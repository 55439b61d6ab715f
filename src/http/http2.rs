//! Tells an HTTP/2 client precisely what was wrong with its framing.
//!
//! h2 finds every such fault, but calls most of them PROTOCOL_ERROR. This watches the frame
//! headers go by, and puts the code that RFC 9113 names into h2's GOAWAY.

use h2::Reason;

const PREFACE: usize = 24;
const HEADER: usize = 9;
const SETTING: usize = 6;
const INITIAL_WINDOW_SIZE: [u8; 2] = [0, 4];
/// `END_STREAM` on DATA and HEADERS, `ACK` on SETTINGS.
const FIRST_FLAG: u8 = 1;
const END_HEADERS: u8 = 4;
/// A GOAWAY's header, when it has no debug data.
const GOAWAY: [u8; HEADER] = [0, 0, 8, 7, 0, 0, 0, 0, 0];

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const PRIORITY: u8 = 2;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const WINDOW_UPDATE: u8 = 8;
const CONTINUATION: u8 = 9;

pub struct Frames {
    /// Bytes to pass over before the next header or setting.
    skip: usize,
    settings_left: usize,
    piece: [u8; HEADER],
    filled: usize,
    /// A block of fields is under way, and nothing else may come.
    in_block: bool,
    /// The last streams that the client ended. A fault on an older one keeps the general code.
    ended: [u32; 8],
    fault: Option<Reason>,
}

impl Frames {
    pub fn new() -> Self {
        Self {
            skip: PREFACE,
            settings_left: 0,
            piece: [0; HEADER],
            filled: 0,
            in_block: false,
            ended: [0; 8],
            fault: None,
        }
    }

    /// Takes the client's next bytes.
    pub fn watch(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() && self.fault.is_none() {
            let skipped = self.skip.min(bytes.len());
            self.skip -= skipped;
            let size = if self.settings_left > 0 {
                SETTING
            } else {
                HEADER
            };
            let taken = (size - self.filled).min(bytes.len() - skipped);
            self.piece[self.filled..][..taken].copy_from_slice(&bytes[skipped..][..taken]);
            bytes = &bytes[skipped + taken..];
            self.filled = (self.filled + taken) % size;
            if taken > 0 && self.filled == 0 {
                self.fault = if size == SETTING {
                    self.judge_setting()
                } else {
                    self.judge_header()
                };
            }
        }
    }

    /// If `bytes` end in a GOAWAY that could say more, makes it say it.
    pub fn correct_goaway(&self, bytes: &mut [u8]) {
        if let Some(fault) = self.fault
            && let Some((rest, code)) = bytes.split_last_chunk_mut::<4>()
            && let Some((header, _last_stream)) = rest.split_last_chunk::<4>()
            && header.ends_with(&GOAWAY)
            && Reason::from(u32::from_be_bytes(*code)) == Reason::PROTOCOL_ERROR
        {
            *code = u32::from(fault).to_be_bytes();
        }
    }

    fn judge_setting(&mut self) -> Option<Reason> {
        self.settings_left -= 1;
        let too_large = self.piece[..2] == INITIAL_WINDOW_SIZE && self.piece[2] >= 0x80;
        too_large.then_some(Reason::FLOW_CONTROL_ERROR)
    }

    fn judge_header(&mut self) -> Option<Reason> {
        let [a, b, c, kind, flags, id @ ..] = self.piece;
        let length = u32::from_be_bytes([0, a, b, c]) as usize;
        let (stream, flagged) = (u32::from_be_bytes(id) & !(1 << 31), flags & FIRST_FLAG != 0);
        if self.in_block != (kind == CONTINUATION) {
            return Some(Reason::PROTOCOL_ERROR);
        }
        self.in_block = matches!(kind, HEADERS | CONTINUATION) && flags & END_HEADERS == 0;
        let fits = match kind {
            PRIORITY => length == 5,
            RST_STREAM | WINDOW_UPDATE => length == 4,
            SETTINGS => length == 0 || (!flagged && length.is_multiple_of(SETTING)),
            PING => length == 8,
            _ => true,
        };
        if !fits {
            return Some(Reason::FRAME_SIZE_ERROR);
        }
        let is_message = matches!(kind, DATA | HEADERS);
        if is_message && stream != 0 && self.ended.contains(&stream) {
            return Some(Reason::STREAM_CLOSED);
        }
        if kind == RST_STREAM || (is_message && flagged) {
            self.ended.rotate_right(1);
            self.ended[0] = stream;
        }
        match kind {
            SETTINGS => self.settings_left = length / SETTING,
            _ => self.skip = length,
        }
        None
    }
}

#[cfg(test)]
mod tests;
