//! Environment variables. They are never looked up: the output names them, for `expand_env`.
//!
//! Inside a word, a variable is kept between two private-use characters, which tells it from
//! a `${NAME}` that was quoted as plain text.

use std::collections::HashMap;

const OPEN: char = '\u{e000}';
const CLOSE: char = '\u{e001}';
/// A `setenv` value can be repeated by each later one, so its length is bounded.
const MAX_VALUE: usize = 1024;

/// What `setenv` and `presetenv` have defined so far.
#[derive(Default)]
pub struct Defined(HashMap<String, String>);

impl Defined {
    pub fn read(&mut self, words: &[String]) -> Result<(), String> {
        let [keyword, name, value] = words else {
            return Ok(());
        };
        let is_preset = keyword == "presetenv";
        if keyword != "setenv" && (!is_preset || self.0.contains_key(name)) {
            return Ok(());
        }
        if value.len() > MAX_VALUE {
            return Err(format!("a variable has at most {MAX_VALUE} bytes"));
        }
        let is_default = is_preset && is_name(name) && !value.contains([OPEN, '}']);
        let value = match is_default {
            true => format!("{OPEN}{name}:-{value}{CLOSE}"),
            false => value.clone(),
        };
        self.0.insert(name.clone(), value);
        Ok(())
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// The variable at the start of `text`, which follows a `$`, and the rest of the text.
    pub fn take<'a>(&self, text: &'a str) -> Option<(String, &'a str)> {
        let (inner, rest) = match text.strip_prefix('{') {
            Some(braced) => {
                let end = braced.bytes().take(MAX_VALUE).position(|it| it == b'}')?;
                (&braced[..end], &braced[end + 1..])
            }
            None => text.split_at(text.find(|c| !is_in_name(c)).unwrap_or(text.len())),
        };
        let (name, default) = match inner.split_once('-') {
            Some((name, default)) => (name.trim_end_matches(':'), format!(":-{default}")),
            None => (inner.trim_end_matches("[*]"), String::new()),
        };
        let known = self.0.get(name).cloned();
        is_name(name).then(|| {
            let value = known.unwrap_or_else(|| format!("{OPEN}{name}{default}{CLOSE}"));
            (value, rest)
        })
    }

    /// HAProxy also expands an address that has no quotes.
    pub fn mark_address(&self, mut text: &str) -> String {
        let mut marked = String::new();
        while let Some((before, after)) = text.split_once('$') {
            let (value, rest) = self.take(after).unwrap_or(("$".into(), after));
            marked.extend([before, &value]);
            text = rest;
        }
        marked + text
    }
}

fn is_in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

fn is_name(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_ascii_digit()) && name.chars().all(is_in_name)
}

pub fn has_variable(text: &str) -> bool {
    text.contains(OPEN)
}

/// Replaces each variable by `fill(NAME or NAME:-default, the text before, the text after)`.
pub fn expand(text: &str, mut fill: impl FnMut(&str, &str, &str) -> String) -> String {
    let mut parts = text.split(OPEN);
    let mut filled = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (variable, after) = part.split_once(CLOSE).unwrap_or((part, ""));
        let value = fill(variable, &filled, after);
        filled.extend([&value, after]);
    }
    filled
}

/// For a value that must be known now, such as a number.
pub fn with_defaults(text: &str) -> Result<String, String> {
    let mut missing = None;
    let filled = expand(text, |variable, _, _| match variable.split_once(":-") {
        Some((_, default)) => default.into(),
        None => missing.insert(variable.to_owned()).clone(),
    });
    match missing {
        Some(name) => Err(format!("the value of ${name} is not in the file")),
        None => Ok(filled),
    }
}
