//! `expand_env`: fills environment variables into a parsed file's strings, and keeps the values
//! that may be secret out of messages and of `--print`.

mod strings;
mod template;

use std::{
    collections::{BTreeMap, HashMap},
    fmt,
    sync::Arc,
};

use percent_encoding::percent_decode_str;
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

pub use template::has_variable;

use super::print::quote;
use template::Filled;

/// What the filled strings of one file may take in all.
const MAX_SIZE: usize = 64 << 20;

/// The strings that were filled in, by where they start in the file. `None` without `expand_env`.
#[derive(Clone, Default)]
pub struct Environment(Option<Arc<BTreeMap<usize, Expansion>>>);

struct Expansion {
    written: String,
    filled: Filled,
    is_private: bool,
    is_hex: bool,
}

/// `text` with the variables of this process filled in, if it has them all.
pub fn expand_env(text: &str) -> Option<String> {
    let filled = template::fill(text, &|name| std::env::var(name), MAX_SIZE);
    filled.ok().map(|filled| filled.text)
}

impl Environment {
    /// Also gives the errors, by where their strings start.
    pub(super) fn expand(root: &mut Spanned<DeValue>) -> (Self, HashMap<usize, String>) {
        let (mut all, mut errors, mut room) = (BTreeMap::new(), HashMap::new(), MAX_SIZE);
        let key = root.get_ref().get("expand_env");
        if key.and_then(|key| key.get_ref().as_bool()) != Some(true) {
            return (Self(None), errors);
        }
        strings::visit(root, &mut |site, text| {
            if !text.contains("${") {
                return;
            }
            match template::fill(text, &|name| std::env::var(name), room) {
                Ok(filled) => {
                    room = room.saturating_sub(filled.text.len());
                    let expansion = Expansion {
                        written: std::mem::replace(text, filled.text.clone().into()).into(),
                        filled,
                        is_private: site.is_private,
                        is_hex: site.key.ends_with("_hex"),
                    };
                    all.insert(site.span.start, expansion);
                }
                Err(error) => {
                    // One string that is too large must not be built again for each that follows.
                    if error == template::TOO_LARGE {
                        room = 0;
                    }
                    errors.insert(site.span.start, error);
                }
            }
        });
        (Self(Some(Arc::new(all))), errors)
    }

    pub(super) fn is_on(&self) -> bool {
        self.0.is_some()
    }

    pub(super) fn has_filled(&self, start: usize) -> bool {
        self.0.as_ref().is_some_and(|all| all.contains_key(&start))
    }

    fn private(&self) -> impl Iterator<Item = (usize, &Expansion)> {
        let all = self.0.iter().flat_map(|all| all.iter());
        all.filter(|(_, it)| it.is_private && !it.filled.variables.is_empty())
            .map(|(&start, expansion)| (start, expansion))
    }

    /// A message about the value at `start`, with names in the place of private values.
    pub(super) fn hide_in_message(&self, start: usize, message: &str) -> String {
        let mut message = message.to_owned();
        for (own_start, expansion) in self.private() {
            // A short value may well be an ordinary word in a message about something else.
            let shortest = if own_start == start { 4 } else { 8 };
            if own_start == start {
                let [text, written] = [&expansion.filled.text, &expansion.written]
                    .map(|text| format!("{:?}", text.trim()));
                message = message.replace(&text, &written);
            }
            for (name, value) in &expansion.filled.variables {
                let (value, name) = (value.trim(), format!("${{{name}}}"));
                if value.len() >= shortest {
                    let escaped = format!("{value:?}");
                    message = message.replace(&escaped[1..escaped.len() - 1], &name);
                    message = message.replace(value, &name);
                }
                if own_start == start {
                    message = hide_parts(&message, value, &name);
                }
            }
        }
        message
    }

    /// Turns a printed configuration into a file that loads to the same one in this environment:
    /// private values are as they were written, and no other `${` is taken for a variable.
    pub(super) fn hide_in_file(&self, printed: String) -> String {
        let Some(Ok(root)) = self.is_on().then(|| DeTable::parse(&printed)) else {
            return printed;
        };
        let mut private = HashMap::new();
        for (_, it) in self
            .private()
            .filter(|(_, it)| !it.filled.text.trim().is_empty())
        {
            private.extend(spellings(&it.filled.text, it.is_hex).map(|bytes| (bytes, it)));
        }
        let mut edits = Vec::new();
        let mut root = Spanned::new(0..0, DeValue::Table(root.into_inner()));
        strings::visit(&mut root, &mut |site, text| {
            let (stem, is_hex) = (
                site.key.trim_end_matches("_hex"),
                site.key.ends_with("_hex"),
            );
            // A payload is printed as text or in hexadecimal, however it was written.
            let found = (spellings(text, is_hex).find_map(|bytes| private.get(&bytes)))
                .filter(|it| site.is_private && (!it.is_hex || ["send", "expect"].contains(&stem)));
            if let Some(it) = found.filter(|it| it.is_hex != is_hex) {
                let suffix = if it.is_hex { "_hex" } else { "" };
                edits.push((site.key_span, format!("{stem}{suffix}")));
            }
            let written = found.map_or_else(|| template::escape(text), |it| it.written.clone());
            edits.push((site.span, quote(&written)));
        });
        edits.sort_by_key(|(span, _)| span.start);
        let (mut file, mut copied) = (String::new(), 0);
        for (span, text) in edits {
            file.extend([&printed[copied..span.start], &text]);
            copied = span.end;
        }
        file + &printed[copied..]
    }
}

/// A message may quote only the part of a value that is wrong.
fn hide_parts(message: &str, value: &str, name: &str) -> String {
    let quoted = message.split('"').skip(1).step_by(2);
    let parts = quoted.filter(|part| part.len() >= 4 && value.contains(part));
    parts.fold(message.to_owned(), |message, part| {
        message.replace(&format!("\"{part}\""), &format!("a part of {name}"))
    })
}

/// What a value may be once it has been read: readers trim, and decode hexadecimal and `%`.
fn spellings(text: &str, is_hex: bool) -> impl Iterator<Item = Vec<u8>> {
    let all = match is_hex {
        true => {
            let digits = text
                .replace("0x", "")
                .replace(|c: char| !c.is_ascii_hexdigit(), "");
            Vec::from_iter(hex::decode(digits))
        }
        false => vec![text.into(), percent_decode_str(text.trim()).collect()],
    };
    all.into_iter()
}

impl fmt::Debug for Environment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Environment").finish_non_exhaustive()
    }
}

/// Two files that mean the same are equal, wherever their values came from.
impl PartialEq for Environment {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
