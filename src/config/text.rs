//! Reads a text file of bounded size, in whichever encoding an editor saved it.

use std::{fs::File, io::Read, ops::Range, path::Path};

use super::units::format_size;

/// Where Windows puts its curly quotes, which errors should name as such.
const CURLY: [(u8, char); 4] = [(0x91, '‘'), (0x92, '’'), (0x93, '“'), (0x94, '”')];

/// One bit for each byte of a text, set where a character was read as Latin-1.
#[derive(Default)]
pub(super) struct Latin1Bytes(Vec<u8>);

impl Latin1Bytes {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_in(&self, mut span: Range<usize>) -> bool {
        span.any(|at| {
            self.0
                .get(at / 8)
                .is_some_and(|bits| bits & (1 << (at % 8)) != 0)
        })
    }

    fn insert(&mut self, at: usize) {
        self.0.resize(at / 8 + 1, 0);
        self.0[at / 8] |= 1 << (at % 8);
    }
}

/// The file as UTF-8 with `\n` line ends and no byte-order mark. The error names the file.
pub fn read_text(path: &Path, limit: u64) -> Result<String, String> {
    read_and_guess(path, limit).map(|(text, _)| text)
}

/// The same, with the line ends as they are.
pub fn read_text_keeping_line_ends(path: &Path, limit: u64) -> Result<String, String> {
    read(path, limit, |_| {}).map(|(text, _)| text)
}

pub(super) fn read_and_guess(path: &Path, limit: u64) -> Result<(String, Latin1Bytes), String> {
    read(path, limit, unify_line_ends)
}

fn read(path: &Path, limit: u64, edit: fn(&mut Vec<u8>)) -> Result<(String, Latin1Bytes), String> {
    let fail = |why: &dyn std::fmt::Display| format!("cannot read {}: {why}", path.display());
    let too_large = || fail(&format!("it is larger than {}", format_size(limit)));
    let file = File::open(path).map_err(|error| fail(&error))?;
    if file
        .metadata()
        .is_ok_and(|meta| meta.is_file() && meta.len() > limit)
    {
        return Err(too_large());
    }
    // A pipe or a device has no length, so the read itself is bounded too.
    let mut bytes = Vec::new();
    let read = file.take(limit.saturating_add(1)).read_to_end(&mut bytes);
    if read.map_err(|error| fail(&error))? as u64 > limit {
        return Err(too_large());
    }
    decode(bytes, edit).map_err(|why| fail(&why))
}

fn decode(bytes: Vec<u8>, edit: fn(&mut Vec<u8>)) -> Result<(String, Latin1Bytes), &'static str> {
    let mut bytes = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err("it is UTF-32; save it as UTF-8");
        }
        // Without a mark, UTF-16 shows in the zero half of its first two ASCII characters.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0, ..] => {
            utf16(&bytes, u16::from_le_bytes)?.into()
        }
        [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f, ..] => {
            utf16(&bytes, u16::from_be_bytes)?.into()
        }
        _ => bytes,
    };
    if bytes.starts_with("\u{feff}".as_bytes()) {
        bytes.drain(..3);
    }
    edit(&mut bytes);
    Ok(match String::from_utf8(bytes) {
        Ok(text) => (text, Latin1Bytes::default()),
        Err(error) => latin1(error.as_bytes()),
    })
}

fn unify_line_ends(bytes: &mut Vec<u8>) {
    if bytes.contains(&b'\r') {
        let mut previous = 0;
        bytes.retain_mut(|byte| {
            let is_second_half = (std::mem::replace(&mut previous, *byte), *byte) == (b'\r', b'\n');
            if *byte == b'\r' {
                *byte = b'\n';
            }
            !is_second_half
        });
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, &'static str> {
    const BROKEN: &str = "it starts as UTF-16 but does not go on so; save it as UTF-8";
    let (pairs, []) = bytes.as_chunks::<2>() else {
        return Err(BROKEN);
    };
    char::decode_utf16(pairs.iter().map(|&pair| unit(pair)))
        .collect::<Result<_, _>>()
        .map_err(|_| BROKEN)
}

/// Keeps what is valid UTF-8, since a file may mix two encodings.
fn latin1(bytes: &[u8]) -> (String, Latin1Bytes) {
    let (mut text, mut guessed) = (String::with_capacity(bytes.len()), Latin1Bytes::default());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        for &byte in chunk.invalid() {
            guessed.insert(text.len());
            let curly = CURLY.iter().find(|(known, _)| *known == byte);
            text.push(curly.map_or(char::from(byte), |&(_, quote)| quote));
        }
    }
    (text, guessed)
}

/// The byte that a character was guessed from.
pub(super) fn latin1_byte(c: char) -> Option<u8> {
    let curly = CURLY.iter().find(|(_, known)| *known == c);
    curly.map(|&(byte, _)| byte).or(c.try_into().ok())
}
