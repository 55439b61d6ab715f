//! Looking for `expect` in a reply, and showing a server's text safely.

/// `expect` must lie within this much of the reply.
pub const MAX_SEARCH: usize = 64 << 10;
/// How much is read, past the verdict, for the sake of a clean close.
pub const MAX_READ: usize = 1 << 20;

const MAX_QUOTED: usize = 48;
const MAX_MESSAGE: usize = 240;

/// Searches a reply that arrives in pieces.
pub struct Search<'a> {
    wanted: &'a [u8],
    seen: Vec<u8>,
}

impl<'a> Search<'a> {
    pub fn new(wanted: &'a [u8]) -> Self {
        let seen = Vec::new();
        Self { wanted, seen }
    }

    /// Adds a piece, and says whether it completes a match.
    pub fn finds(&mut self, piece: &[u8]) -> bool {
        let from = self.seen.len().saturating_sub(self.wanted.len());
        let room = MAX_SEARCH - self.seen.len();
        self.seen.extend_from_slice(&piece[..piece.len().min(room)]);
        let Some(first) = self.wanted.first() else {
            return true;
        };
        let mut windows = self.seen[from..].windows(self.wanted.len());
        windows.any(|window| window[0] == *first && window == self.wanted)
    }

    pub fn is_empty(&self) -> bool {
        self.seen.is_empty()
    }

    pub fn is_exhausted(&self) -> bool {
        self.seen.len() >= MAX_SEARCH
    }

    /// The reason to give if nothing more comes.
    pub fn mismatch(&self) -> String {
        let wanted = quote(self.wanted);
        match self.seen.len() {
            0 => format!("got nothing, wanted {wanted}"),
            MAX_SEARCH => format!("no {wanted} in the first 64 KiB"),
            _ => format!("got {}, wanted {wanted}", quote(&self.seen)),
        }
    }
}

/// The start of some bytes, escaped and in quotes.
pub fn quote(bytes: &[u8]) -> String {
    let shown = &bytes[..bytes.len().min(MAX_QUOTED)];
    let more = if shown.len() < bytes.len() { "..." } else { "" };
    format!("\"{}\"{more}", shown.escape_ascii())
}

/// A library's message, which may hold a server's text, as one short line.
pub fn printable(message: &str) -> String {
    let mut line = String::new();
    for character in message.chars() {
        if line.len() >= MAX_MESSAGE {
            return line + "...";
        }
        push_escaped(&mut line, character);
    }
    line
}

/// As [`printable`], at any length.
pub fn escape(text: &str) -> String {
    let mut line = String::new();
    for character in text.chars() {
        push_escaped(&mut line, character);
    }
    line
}

fn push_escaped(line: &mut String, character: char) {
    match character {
        ' '..='~' => line.push(character),
        _ => line.extend(character.escape_default()),
    }
}

#[cfg(test)]
mod tests;
