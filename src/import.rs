//! An HAProxy file as evenkeel's TOML, with an account of what did not carry over.
//!
//! Imports run down this list. `listener` and `pool` write the tables. `rules` reads ACLs and
//! rules into one list of steps, which `routing` turns into routes. `syntax` reads the text.

mod budget;
mod document;
mod keywords;
mod listener;
mod pool;
mod report;
mod routing;
mod rules;
mod syntax;
mod validation;

use std::collections::HashSet;

use self::{
    budget::Budget,
    document::Document,
    pool::Pools,
    report::{Level, Report},
    syntax::{File, Line, duration},
};

pub const MAX_FILE_SIZE: u64 = 2 << 20;

const LITERAL: &str = "\
# With `literal = true`, a route matches as narrowly as in HAProxy. Remove that key to deny other
# spellings too, such as /ADMIN and //admin for /admin.
";

pub struct Imported {
    /// Starts with the messages, as comments.
    pub toml: String,
    /// One line each, starting with `error:` or `note:`.
    pub messages: Vec<String>,
    /// Whether traffic is routed and admitted as before.
    pub is_faithful: bool,
}

/// Fails, with a line's number and the cause, if the text is no HAProxy file.
pub fn haproxy(text: &str) -> Result<Imported, (usize, String)> {
    let (report, budget) = (Report::default(), Budget::new());
    let words = syntax::lines(text, &report, &budget)?;
    let lines = Vec::from_iter(
        words
            .iter()
            .map(|(number, words)| Line::new(*number, words, &report)),
    );
    let file = File::new(&lines, &budget)?;
    let document = translate(&file, &report, &budget);
    keywords::report_the_rest(&file);
    validation::validate(&document, &report);

    let messages = report.messages();
    let toml = document.to_toml();
    let mut comments = String::from_iter(messages.iter().map(|message| document::comment(message)));
    if toml.contains("literal = true") {
        comments += LITERAL;
    }
    let gap = if comments.is_empty() { "" } else { "\n" };
    Ok(Imported {
        toml: format!("{comments}{gap}{toml}"),
        messages,
        is_faithful: report.is_faithful(),
    })
}

fn translate<'a>(file: &'a File<'a>, report: &Report, budget: &Budget) -> Document {
    let (mut document, mut pools) = (Document::default(), Pools::default());
    let drain = file
        .global
        .last("hard-stop-after")
        .and_then(|entry| entry.tuning(entry.first(), duration));
    document.top.set_some("drain_timeout", drain);
    for frontend in file.of_kinds(&["frontend", "listen"]) {
        if frontend.is_disabled() {
            frontend
                .header
                .report(Level::Note, "this is disabled, and left out");
        } else if listener::is_stats(file, frontend) {
            listener::admin(file, frontend, &mut document.top, report);
        } else {
            document.listeners.extend(listener::listeners(
                file, frontend, &mut pools, report, budget,
            ));
        }
    }
    let mut names = HashSet::new();
    for (at, listener) in document.listeners.iter_mut().enumerate() {
        if !names.insert(listener.name.clone()) {
            listener.name += &format!("-{}", at + 1);
        }
    }
    document.pools = pools.write(file, &mut document.top, budget);
    document
}
