//! One line to its words (the HAProxy manual, 2.1 to 2.3).

use super::variables::Defined;

/// HAProxy's own limit is 64.
const MAX_WORDS: usize = 1024;
/// `\x80` to `\xff` are bytes, not characters. They are held at this offset, in private use.
const BYTES: u32 = 0xe100;

pub fn split(line: &str, defined: &Defined) -> Result<Vec<String>, String> {
    let (mut words, mut word) = (Vec::new(), None::<String>);
    let (mut quote, mut rest) = (None, line);
    while let Some(c) = rest.chars().next() {
        rest = &rest[c.len_utf8()..];
        match (c, quote) {
            ('#', None) => break,
            (_, None) if c.is_whitespace() => words.extend(word.take()),
            ('"' | '\'', None) => {
                quote = Some(c);
                word.get_or_insert_default();
            }
            _ if quote == Some(c) => quote = None,
            ('\\', None | Some('"')) => {
                let (meant, length) = escape(rest, quote.is_some()).unwrap_or(('\\', 0));
                word.get_or_insert_default().push(meant);
                rest = &rest[length..];
            }
            ('$', Some('"')) => {
                let (value, after) = defined.take(rest).unwrap_or(("$".into(), rest));
                word.get_or_insert_default().push_str(&value);
                rest = after;
            }
            _ => word.get_or_insert_default().push(c),
        }
        if words.len() > MAX_WORDS || word.as_ref().is_some_and(|word| word.len() > 65_536) {
            return Err("the line is too long".into());
        }
    }
    if let Some(quote) = quote {
        return Err(format!(
            "a {quote} is not closed; close it, or write \\{quote}"
        ));
    }
    words.extend(word);
    if words
        .iter()
        .flat_map(|word| word.chars())
        .any(|c| c == '\u{fffd}')
    {
        return Err("the line is not text".into());
    }
    Ok(words)
}

/// The character that a backslash and the start of `text` stand for, and that start's length.
fn escape(text: &str, in_quotes: bool) -> Option<(char, usize)> {
    let meant = match text.chars().next()? {
        c @ (' ' | '#' | '\\' | '\'' | '"') => c,
        '$' if in_quotes => '$',
        't' => '\t',
        'n' => '\n',
        'r' => '\r',
        'x' => {
            let mut byte = [0];
            hex::decode_to_slice(text.get(1..3)?, &mut byte).ok()?;
            let offset = if byte[0].is_ascii() { 0 } else { BYTES };
            return Some((char::from_u32(offset + u32::from(byte[0]))?, 3));
        }
        _ => return None,
    };
    Some((meant, 1))
}

/// What a word is on the wire.
pub fn bytes(word: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    for c in word.chars() {
        match u8::try_from(u32::from(c).wrapping_sub(BYTES)) {
            Ok(byte) => bytes.push(byte),
            Err(_) => bytes.extend(c.encode_utf8(&mut [0; 4]).bytes()),
        }
    }
    bytes
}

/// The characters that stand for bytes and variables may not come from the file itself.
pub fn without_private_use(line: &str) -> String {
    line.replace(|c| ('\u{e000}'..='\u{e1ff}').contains(&c), "\u{fffd}")
}
