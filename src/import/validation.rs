//! Reads the result as `validate` would, but for the files that it names.

use std::path::Path;

use super::{
    document::Document,
    report::{Level, Report},
};
use crate::config;

pub fn validate(document: &Document, report: &Report) {
    let (level, what, messages) = match config::parse(&document.to_sample(), Path::new("/")) {
        Ok(config) => (Level::Note, "draws a warning", config.warnings.messages()),
        Err(error) => (Level::Changed, "does not load", error.messages()),
    };
    for message in &messages {
        // The place is one in the sample, not in the result.
        let rest = message
            .strip_prefix("/:")
            .and_then(|it| it.split_once(": "));
        let message = rest.map_or(message.as_str(), |(_, rest)| rest);
        report.add(level, 0, &[""], &format!("the result {what}: {message}"));
    }
}
