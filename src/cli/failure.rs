//! Why a command gave up.

use std::{fmt::Display, io};

use crate::config;

/// Why a command gave up, ready to print.
pub struct Failure {
    pub code: u8,
    pub report: String,
    /// The same, one error to a line.
    pub messages: Vec<String>,
}

impl Failure {
    pub fn new(code: u8, messages: Vec<String>) -> Self {
        let lines: Vec<_> = messages
            .iter()
            .map(|message| format!("error: {message}"))
            .collect();
        Self {
            code,
            report: lines.join("\n"),
            messages,
        }
    }

    pub fn at_run_time(message: impl Display) -> Self {
        Self::new(1, vec![message.to_string()])
    }

    pub fn usage(message: impl Display) -> Self {
        Self::new(2, vec![message.to_string()])
    }
}

impl From<config::Error> for Failure {
    fn from(error: config::Error) -> Self {
        Self {
            code: 2,
            report: error.to_string(),
            messages: error.messages(),
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::at_run_time(error)
    }
}
