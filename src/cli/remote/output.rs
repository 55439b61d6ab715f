//! What a command prints, and how it ends.

use std::io::{self, Write};

use serde_json::Value;

/// Why a command ends early.
pub enum Stop {
    Failed(Vec<String>),
    /// The arguments or the configuration are at fault.
    Invalid(Vec<String>),
    OutputClosed,
}

impl Stop {
    pub fn failed(why: String) -> Self {
        Self::Failed(vec![why])
    }
}

pub fn say(text: &str) -> Result<(), Stop> {
    let mut stdout = io::stdout().lock();
    let written = stdout
        .write_all(text.as_bytes())
        .and_then(|()| stdout.flush());
    written.map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Stop::OutputClosed,
        _ => Stop::failed(format!("cannot write the output: {error}")),
    })
}

/// Prints the `warnings` of a response, if it has any.
pub fn warn(response: &Value) {
    let warnings = response["warnings"].as_array().into_iter().flatten();
    warnings.filter_map(Value::as_str).for_each(warn_of);
}

pub fn warn_of(warning: &str) {
    let _ = writeln!(io::stderr(), "warning: {}", printable(warning));
}

/// Text that cannot move the cursor, recolour the terminal or reorder a line.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

pub fn connections(count: u64) -> String {
    format!("{count} connection{}", if count == 1 { "" } else { "s" })
}

/// A share from 0 to 1. It is `0%` only if it is nothing.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        percent if percent > 0.0 && percent < 1.0 => "<1%".into(),
        percent => format!("{percent:.0}%"),
    }
}
