//! Reads the server name from a ClientHello, without taking part in the handshake.

/// The longest ClientHello that is waited for.
const MAX_HELLO: usize = 64 << 10;
const MAX_RECORD: usize = 16 << 10;
/// Each call starts over, so a hello cut into single bytes must not be followed for long.
const MAX_RECORDS: usize = 1024;

pub(super) const SERVER_NAME: [u8; 2] = [0, 0];
pub(super) const HANDSHAKE: u8 = 22;
const CLIENT_HELLO: u8 = 1;

#[derive(Debug, PartialEq)]
pub enum Peek {
    /// The bytes so far may be the start of a ClientHello.
    More,
    /// In lower case, with no final dot.
    Name(String),
    /// Not TLS, or a ClientHello with no usable name.
    None,
}

/// `bytes` is all that the client has sent so far.
pub fn peek(mut bytes: &[u8]) -> Peek {
    let mut pieces = Vec::new();
    let (mut head, mut held) = (Vec::new(), 0);
    for _ in 0..MAX_RECORDS {
        let (length, rest) = match *bytes {
            [HANDSHAKE, 3, _, high, low, ref rest @ ..] => (number(&[high, low]), rest),
            [] | [HANDSHAKE] | [HANDSHAKE, 3, ..] => return Peek::More,
            _ => return Peek::None,
        };
        if length == 0 || length > MAX_RECORD {
            return Peek::None;
        }
        let piece;
        (piece, bytes) = rest.split_at(length.min(rest.len()));
        pieces.push(piece);
        held += piece.len();
        head.extend(piece.iter().take(4 - head.len()));
        let size = match head[..] {
            [CLIENT_HELLO, a, b, c] => number(&[a, b, c]),
            [] | [CLIENT_HELLO, ..] => continue,
            _ => return Peek::None,
        };
        if size > MAX_HELLO {
            return Peek::None;
        }
        if held >= 4 + size {
            return name(&pieces.concat()).map_or(Peek::None, Peek::Name);
        }
    }
    Peek::None
}

pub(super) fn name(message: &[u8]) -> Option<String> {
    normal_name(host_name(extension(message, SERVER_NAME)?.1)?)
}

/// Where an extension starts in a whole ClientHello message, and its data.
pub(super) fn extension(message: &[u8], wanted: [u8; 2]) -> Option<(usize, &[u8])> {
    let mut hello = field(&mut message.strip_prefix(&[CLIENT_HELLO])?, 3)?;
    // After the version and the random: session ID, cipher suites, compression methods.
    hello.split_off(..34)?;
    for width in [1, 2, 1] {
        field(&mut hello, width)?;
    }
    let mut extensions = field(&mut hello, 2)?;
    loop {
        let (kind, data) = (extensions.split_off(..2)?, field(&mut extensions, 2)?);
        if kind == wanted {
            return Some((kind.as_ptr().addr() - message.as_ptr().addr(), data));
        }
    }
}

pub(super) fn host_name(mut extension: &[u8]) -> Option<&[u8]> {
    field(&mut field(&mut extension, 2)?.strip_prefix(&[0])?, 2)
}

pub(super) fn normal_name(name: &[u8]) -> Option<String> {
    let name = str::from_utf8(name).ok()?;
    let name = name.strip_suffix('.').unwrap_or(name);
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    ((1..=253).contains(&name.len()) && name.bytes().all(allowed))
        .then(|| name.to_ascii_lowercase())
}

/// Takes a field that starts with its length, in `width` bytes.
fn field<'a>(bytes: &mut &'a [u8], width: usize) -> Option<&'a [u8]> {
    let length = number(bytes.split_off(..width)?);
    bytes.split_off(..length)
}

fn number(big_endian: &[u8]) -> usize {
    (big_endian.iter()).fold(0, |sum, byte| sum << 8 | usize::from(*byte))
}
