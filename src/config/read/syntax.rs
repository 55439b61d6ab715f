//! Text to a TOML document, with hints for common mistakes in TOML.

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{bulk, reader::Node};
use crate::config::{
    error::{Error, MAX_PROBLEMS, Place, Problem, line_around},
    secret,
};

/// The parser keeps every error it recovers from, so above this size only the first is asked for.
const MAX_RECOVERED_SIZE: usize = 1 << 20;

pub fn parse<'a>(text: &'a str, file: &str) -> Result<Node<'a>, Error> {
    bulk::check(text, file)?;
    let first = match DeTable::parse(text) {
        Ok(root) => return Ok(Spanned::new(0..0, DeValue::Table(root.into_inner()))),
        Err(error) => error,
    };
    let mut errors = match text.len() <= MAX_RECOVERED_SIZE {
        true => DeTable::parse_recoverable(text).1,
        false => vec![first],
    };
    errors.sort_by_key(|error| error.span().map_or(usize::MAX, |span| span.start));

    let mut problems = Vec::new();
    let mut next_line = 0;
    for error in &errors {
        let Some(span) = error.span() else {
            let message = format!("{file} is not valid TOML: {}", error.message());
            problems.push(Problem::new("", &message, None));
            break;
        };
        if span.start < next_line || problems.len() > MAX_PROBLEMS {
            continue;
        }
        let range = line_around(text, span.start);
        next_line = range.end + 1;
        if secret::is_in_pem(text, range.end) {
            let message = "a PEM block is not TOML; save it in a file of its own, and name that \
                           file, as in key = \"site.key\"";
            problems.push(Problem::new(
                "",
                message,
                Some(Place::new(file, text, span)),
            ));
            // Its other lines would be reported one by one, and they may be secret.
            break;
        }
        let line = &text[range];
        // One open bracket upsets the lines after it, which are sound by themselves.
        let (key, message) = if is_duplicate(error) || DeTable::parse(line).is_err() {
            explain(error, line)
        } else if problems.is_empty() {
            let fix = "look for a missing comma, quote or closing bracket before this";
            ("", format!("not valid TOML: {}; {fix}", error.message()))
        } else {
            continue;
        };
        problems.push(Problem::new(
            key,
            &message,
            Some(Place::new(file, text, span)),
        ));
    }
    Err(Error::new(problems))
}

fn is_duplicate(error: &toml::de::Error) -> bool {
    error.message().starts_with("duplicate key")
}

/// The key on this line, where it has one, and the cause and fix.
fn explain<'a>(error: &toml::de::Error, line: &'a str) -> (&'a str, String) {
    let cause = error.message();
    let code = line.split(" #").next().unwrap_or(line).trim();
    let is_key = |key: &str| {
        key.chars()
            .all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
    };
    let pair = |separator: &str| {
        let (key, value) = code.split_once(separator)?;
        is_key(key.trim()).then(|| (key.trim(), value.trim()))
    };
    let (key, value) = pair("=").unwrap_or_default();
    let is_invisible = |c: &char| {
        (c.is_whitespace() || c.is_control() || matches!(c, '\u{200b}'..='\u{200f}' | '\u{feff}'))
            && !matches!(c, ' ' | '\t')
    };
    let message = if is_duplicate(error) {
        format!("{cause}; it is already set above, so remove one of the two")
    } else if code.starts_with("```") {
        "this line is a Markdown code fence, not TOML; delete it".into()
    } else if code.contains(['“', '”', '„', '‘', '’']) {
        let straight = code.replace(['“', '”', '„', '‘', '’'], "\"");
        format!("curly quotes are not quotes in TOML; write straight ones: {straight}")
    } else if let Some(c) = line.chars().find(is_invisible) {
        format!(
            "the line holds the invisible character U+{:04X}; delete it, or type a plain space",
            u32::from(c)
        )
    } else if cause.contains("escape") {
        "a backslash starts an escape between double quotes; double it, or use 'single quotes'"
            .into()
    } else if ["true", "false"].contains(&value.to_ascii_lowercase().as_str()) {
        format!("{cause}; write {key} = {}", value.to_ascii_lowercase())
    } else if code.ends_with(';') {
        "a line of TOML does not end in a semicolon; remove it".into()
    } else if ["yes", "no"].contains(&value.to_ascii_lowercase().as_str()) {
        format!(
            "{cause}; write {key} = {}",
            value.eq_ignore_ascii_case("yes")
        )
    } else if value.starts_with(char::is_alphanumeric) && !value.contains(['"', '\'', '='])
        || value.starts_with('/')
    {
        format!("text needs quotes; write {key} = {value:?}")
    } else if let Some((key, _)) = pair(": ") {
        format!("a key and its value are joined by `=`; write {key} = VALUE")
    } else {
        format!("not valid TOML: {cause}")
    };
    (key, message)
}
