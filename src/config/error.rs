//! What is wrong with a configuration, and how that is shown.

use std::{fmt, ops::Range};

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};

use super::secret;

/// No more errors than this are kept, so a broken file costs no more than a sound one.
pub(super) const MAX_PROBLEMS: usize = 50;
/// Longer lines are not quoted, nor are those with a secret, and longer texts lose their middle.
const MAX_WIDTH: usize = 300;

/// Every error of one run. `Display` is the whole report, each part starting with `error:`.
#[derive(Clone, Debug)]
pub struct Error {
    pub(super) problems: Vec<Problem>,
    truncated: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Problem {
    /// The key's full path, or the flag; empty for the file as a whole.
    pub key: String,
    place: Option<Place>,
    cause: String,
    pub fix: Option<String>,
}

#[derive(Clone, Debug)]
pub(super) struct Place {
    file: String,
    line: usize,
    column: usize,
    /// The line, and the part of it to underline.
    quote: Option<(String, Range<usize>)>,
}

impl Error {
    pub(super) fn new(mut problems: Vec<Problem>) -> Self {
        let truncated = problems.len() > MAX_PROBLEMS;
        problems.truncate(MAX_PROBLEMS);
        problems.sort_by_key(Problem::position);
        Self {
            problems,
            truncated,
        }
    }

    /// One line for each error: `FILE:LINE:COLUMN: KEY: cause; fix`.
    pub fn messages(&self) -> Vec<String> {
        self.problems.iter().map(Problem::line).collect()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts: Vec<_> = self
            .problems
            .iter()
            .map(|problem| problem.render(Level::ERROR))
            .collect();
        if self.truncated {
            parts.push(format!(
                "note: only the first {MAX_PROBLEMS} errors are shown"
            ));
        }
        f.write_str(&parts.join("\n\n"))
    }
}

impl std::error::Error for Error {}

impl Problem {
    /// `message` is the cause and, after its last `"; "`, the likely fix.
    pub fn new(key: &str, message: &str, place: Option<Place>) -> Self {
        let message = secret::hide_in_message(key, message);
        let (cause, fix) = match message.rsplit_once("; ") {
            Some((cause, fix)) => (cause, Some(printable(fix))),
            None => (&*message, None),
        };
        Self {
            key: printable(&secret::hide(key)),
            place,
            cause: printable(cause),
            fix,
        }
    }

    /// The same problem, for a value that came from the command line.
    pub fn about_flag(self, flag: &str) -> Self {
        Self {
            key: printable(&secret::hide(flag)),
            place: None,
            ..self
        }
    }

    fn title(&self) -> String {
        match self.key.as_str() {
            "" => self.cause.clone(),
            key => format!("{key}: {}", self.cause),
        }
    }

    pub fn position(&self) -> Option<(usize, usize)> {
        self.place.as_ref().map(|at| (at.line, at.column))
    }

    pub fn line(&self) -> String {
        let place = self.place.as_ref();
        let place = place.map(|at| format!("{}:{}:{}: ", at.file, at.line, at.column));
        let fix = self.fix.as_ref().map(|fix| format!("; {fix}"));
        place.unwrap_or_default() + &self.title() + &fix.unwrap_or_default()
    }

    pub fn render(&self, level: Level) -> String {
        let mut group = Group::with_title(level.primary_title(self.title()));
        if let Some(at) = &self.place {
            group = match &at.quote {
                Some((line, span)) => group.element(
                    Snippet::source(line)
                        .path(&at.file)
                        .line_start(at.line)
                        .annotation(AnnotationKind::Primary.span(span.clone())),
                ),
                None => group.element(Origin::path(&at.file).line(at.line).char_column(at.column)),
            };
        }
        let help = self.fix.iter().map(|fix| Level::HELP.message(fix));
        Renderer::plain().render(&[group.elements(help)])
    }
}

impl Place {
    pub fn new(file: &str, text: &str, span: Range<usize>) -> Self {
        let start = text.floor_char_boundary(span.start);
        let line = line_around(text, start);
        let start = start.min(line.end);
        let end = text.floor_char_boundary(span.end).clamp(start, line.end);
        let quoted = &text[line.clone()];
        let is_quotable = (1..=MAX_WIDTH).contains(&quoted.len())
            && !quoted.contains(|c: char| c.is_control() && c != '\t')
            && !secret::holds_one(quoted)
            && !secret::is_in_pem(text, line.end);
        Self {
            file: printable(file),
            line: 1 + text[..start].bytes().filter(|&byte| byte == b'\n').count(),
            column: 1 + text[line.start..start].chars().count(),
            quote: is_quotable.then(|| (quoted.into(), start - line.start..end - line.start)),
        }
    }
}

/// The line that holds byte `at`, without its line end.
pub(super) fn line_around(text: &str, at: usize) -> Range<usize> {
    let at = text.floor_char_boundary(at);
    let start = text[..at].rfind('\n').map_or(0, |index| index + 1);
    let line = text[start..].lines().next().unwrap_or_default();
    start..start + line.len()
}

/// Text from the file, made short and safe for a terminal or a log line.
fn printable(text: &str) -> String {
    if text.len() > 2 * MAX_WIDTH {
        let head = &text[..text.floor_char_boundary(MAX_WIDTH / 2)];
        let tail = &text[text.ceil_char_boundary(text.len() - MAX_WIDTH / 2)..];
        return format!("{}...{}", printable(head), printable(tail));
    }
    let mut safe = String::new();
    for c in text.chars() {
        match c.is_control() {
            true => safe.extend(c.escape_default()),
            false => safe.push(c),
        }
    }
    safe
}
