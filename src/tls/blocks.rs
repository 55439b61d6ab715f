//! Splits PEM text into blocks, and notices what only looks like one.

use rustls::pki_types::{PrivatePkcs8KeyDer, pem::PemObject};

pub const BEGIN: &str = "-----BEGIN ";
const DASHES: &str = "-----";
/// The mark as it reads in a UTF-8 file, and in one that is not valid UTF-8.
const BYTE_ORDER_MARKS: [&str; 2] = ["\u{feff}", "\u{ef}\u{bb}\u{bf}"];
/// Dashes in UTF-16 read as 8-bit text, and in 8-bit text read as UTF-16.
const MISREAD_DASHES: [&str; 2] = ["-\0-\0-\0-\0", "\u{2d2d}\u{2d2d}"];
/// Warnings about one file; the rest would say the same.
const MAX_UNREAD: usize = 20;

pub struct Block {
    pub label: String,
    pub body: String,
    pub line: usize,
    /// It follows a byte-order mark in the middle of the file. Such files loaded before these
    /// blocks were read, so a fault in one is only a warning.
    pub optional: bool,
}

/// Gives the blocks, and a warning for each thing that looks like one but is not.
///
/// Other text between blocks is passed over. A block may be indented, or start right where the last
/// one ends, as `cat` leaves it after a file with no final newline.
pub fn split(text: &str) -> Result<(Vec<Block>, Vec<String>), String> {
    let (mut blocks, mut unread) = (Vec::new(), Vec::new());
    let (mut rest, mut line, mut in_unread) = (text, 1, false);
    while !rest.is_empty() {
        let (first, others) = rest.split_once('\n').unwrap_or((rest, ""));
        let start = without_marks(first);
        if start.starts_with(BEGIN) {
            let optional = start.len() != first.trim_start().len();
            match enclosed(&rest[first.len() - start.len() + BEGIN.len()..]) {
                Some((label, body, after)) => {
                    blocks.push(Block {
                        label: label.into(),
                        body: body.into(),
                        line,
                        optional,
                    });
                    (rest, line, in_unread) = (after, line + body.matches('\n').count(), false);
                    continue;
                }
                None if optional => {}
                None => {
                    return Err(format!(
                        "the block at line {line} has no END line; is the file cut short?"
                    ));
                }
            }
        }
        let (begins, ends) = (has_marker(first, "BEGIN"), has_marker(first, "END"));
        let misread = MISREAD_DASHES.iter().any(|it| first.contains(it));
        let fix = match misread {
            true => "save all parts of the file in one encoding",
            false => "remove it, or put it between intact BEGIN and END lines of their own",
        };
        // Every certificate and RSA key starts so in base64.
        let bare = start.starts_with("MI") && start.len() >= 60 && !start.contains(": ");
        if (begins || (!in_unread && (ends || misread || bare))) && unread.len() < MAX_UNREAD {
            unread.push(format!(
                "line {line} looks like part of a PEM block, but is not read; {fix}"
            ));
        }
        in_unread = (in_unread || begins || misread || bare) && !ends;
        (rest, line) = (others, line + 1);
    }
    Ok((blocks, unread))
}

/// The label, the body and what follows, from the text after `-----BEGIN `.
fn enclosed(text: &str) -> Option<(&str, &str, &str)> {
    let (label, inside) = text.split_once(DASHES)?;
    let inside_end = inside
        .find(BEGIN)
        .map_or(inside.len(), |at| at + DASHES.len());
    let end = format!("-----END {label}{DASHES}");
    let at = inside[..inside_end].find(&end)?;
    Some((label, &inside[..at], &inside[at + end.len()..]))
}

fn without_marks(mut line: &str) -> &str {
    loop {
        line = line.trim_start();
        match BYTE_ORDER_MARKS.iter().find_map(|it| line.strip_prefix(it)) {
            Some(rest) => line = rest,
            None => return line,
        }
    }
}

/// Whether `word` follows a dash, also one that a word processor has changed.
fn has_marker(line: &str, word: &str) -> bool {
    let upper = line.to_ascii_uppercase();
    upper.match_indices(word).any(|(at, _)| {
        let (before, after) = (upper[..at].trim_end(), &upper[at + word.len()..]);
        let dashed = before.ends_with("--") || before.ends_with(['\u{2013}', '\u{2014}']);
        let labelled = ["CERTIFICATE", "PRIVATE KEY"].map(|it| after.trim_start().starts_with(it));
        (dashed && !after.starts_with(char::is_alphanumeric)) || labelled.contains(&true)
    })
}

impl Block {
    /// rustls decodes only the labels it knows; this one gets its constant-time decoder.
    pub fn decode(&self) -> Option<Vec<u8>> {
        let body: String = self.body.split_whitespace().collect();
        let pem = format!("{BEGIN}PRIVATE KEY{DASHES}\n{body}\n-----END PRIVATE KEY{DASHES}\n");
        let der = PrivatePkcs8KeyDer::from_pem_slice(pem.as_bytes()).ok()?;
        Some(der.secret_pkcs8_der().to_vec())
    }

    pub fn printable_label(&self) -> &str {
        let plain = |c: char| c.is_ascii_alphanumeric() || c == ' ';
        match self.label.len() <= 32 && self.label.chars().all(plain) {
            true => &self.label,
            false => "unknown",
        }
    }
}
