//! Text that becomes part of a URL.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

/// Spells what cannot stand in a URL as clients send it.
pub fn percent_encode(text: &str) -> String {
    const INVISIBLE: &AsciiSet = &CONTROLS.add(b' ');
    utf8_percent_encode(text, INVISIBLE).to_string()
}
