//! Rules that rewrite the path. Those that replace a prefix can be translated.

use regex::Regex;

use super::headers::dollar_groups;
use crate::import::routing::{
    Condition, Kind, Pattern, Subject, escape, is_plain_path, parse_regex,
};

pub const NOT_A_PREFIX: &str = "evenkeel rewrites a path only by replacing its prefix";

#[derive(Clone)]
pub struct Rewrite {
    /// Neither has a final slash.
    pub prefix: String,
    pub with: String,
    /// Whether the path that is just the prefix is rewritten too.
    takes_bare: bool,
    /// The paths that HAProxy rewrites.
    regex: String,
}

impl Rewrite {
    /// `None` for a rule that changes nothing.
    pub fn parse(words: &[&str]) -> Result<Option<Self>, String> {
        let (regex, with, is_whole) = match *words {
            [
                "replace-path" | "replace-pathq" | "replace-uri",
                regex,
                with,
            ] => (regex.into(), with.into(), true),
            ["reqrep" | "reqirep", regex, with] => request_line(regex, with).ok_or(NOT_A_PREFIX)?,
            ["set-path" | "set-pathq" | "set-uri", format] => {
                let sample = match words[0] {
                    "set-path" => "%[path",
                    "set-pathq" => "%[pathq",
                    _ => "%[url",
                };
                let (before, converter) = format.split_once(sample).ok_or(NOT_A_PREFIX)?;
                let arguments = converter
                    .strip_prefix(",regsub(")
                    .and_then(|it| it.strip_suffix(")]"));
                match arguments
                    .map(|it| Vec::from_iter(it.split(',').map(|it| it.trim_matches(['"', '\'']))))
                    .as_deref()
                {
                    None if converter == "]" => ("^(.*)".into(), format!(r"{before}\1"), true),
                    Some([regex, with] | [regex, with, ""]) if before.is_empty() => {
                        ((*regex).into(), (*with).into(), false)
                    }
                    Some([regex, with, "g"]) if before.is_empty() && regex.starts_with('^') => {
                        ((*regex).into(), (*with).into(), false)
                    }
                    _ => return Err(NOT_A_PREFIX.into()),
                }
            }
            _ => return Err(NOT_A_PREFIX.into()),
        };
        Self::by_trial(regex, &dollar_groups(&with), is_whole).ok_or_else(|| NOT_A_PREFIX.into())
    }

    /// After its literal start the expression may tell only slashes from other characters.
    /// Then a few paths show what it does to all.
    fn by_trial(regex: String, with: &str, is_whole: bool) -> Option<Option<Self>> {
        parse_regex(&regex).ok()?;
        let compiled = Regex::new(&regex).ok().filter(|_| !with.contains('%'))?;
        let bare = regex
            .trim_start_matches('^')
            .replace("(?:", "")
            .replace(['(', ')'], "")
            .replace(r"\/", "/");
        let mut literal = bare.replace(r"\.", "\0").replace(r"\-", "-");
        let tail = literal.split_off(
            literal
                .find(|c| "[.?*+|$\\{".contains(c))
                .unwrap_or(literal.len()),
        );
        let prefix = literal.replace('\0', ".").trim_end_matches('/').to_owned();
        let is_simple = tail
            .replace("[/]", "")
            .chars()
            .all(|c| "/.?*+|$".contains(c));
        let repeats_letter = tail.starts_with(['?', '*', '+']) && !literal.ends_with('/');
        if !is_simple || repeats_letter || !(prefix.is_empty() || is_plain_path(&prefix)) {
            return None;
        }
        let apply = |rest: &str| {
            let path = format!("{prefix}{rest}");
            let mut whole = String::new();
            match compiled.captures(&path) {
                Some(groups) if is_whole => groups.expand(with, &mut whole),
                _ => whole = compiled.replace(&path, with).into(),
            }
            whole
        };
        let with = apply("/\u{1}").strip_suffix("/\u{1}")?.to_owned();
        let trials = ["/", "/x", "/xy/z/", "/x/y/z", &format!("/x{prefix}/y")];
        let is_right = trials
            .iter()
            .all(|rest| apply(rest) == format!("{with}{rest}"));
        if !is_right || !(with.is_empty() || is_plain_path(&with) && !with.ends_with('/')) {
            return None;
        }
        let takes_bare = !prefix.is_empty() && apply("") != prefix;
        if takes_bare && apply("").trim_end_matches('/') != with {
            return None;
        }
        Some((with != prefix).then_some(Self {
            prefix,
            with,
            takes_bare,
            regex,
        }))
    }

    /// The paths that evenkeel rewrites.
    pub fn paths(&self) -> Condition {
        match self.takes_bare {
            true => path(Pattern::text(Kind::Segments, &self.prefix)),
            false => path(Pattern::text(Kind::Prefix, &format!("{}/", self.prefix))),
        }
    }

    /// The paths that HAProxy rewrites.
    pub fn original_paths(&self) -> Condition {
        path(Pattern::Regex(self.regex.clone()))
    }

    /// The paths that start with the prefix, which does not end a segment.
    pub fn near_paths(&self) -> Condition {
        let end = if self.takes_bare { "[^/]" } else { "([^/]|$)" };
        path(Pattern::Regex(format!("^{}{end}", escape(&self.prefix))))
    }

    /// The opposite of `paths`, as a test of its own.
    pub fn other_paths(&self) -> Condition {
        let starts = (1..self.prefix.len()).map(|at| {
            format!(
                "^{}([^{}]|$)",
                escape(&self.prefix[..at]),
                &self.prefix[at..=at]
            )
        });
        let near = self.near_paths().tests()[0].pattern.regex();
        path(Pattern::Regex(
            Vec::from_iter(starts.chain([near])).join("|"),
        ))
    }

    /// The paths, of those that it rewrites, that match `pattern` afterwards.
    pub fn before(&self, pattern: &Pattern) -> Option<Condition> {
        let (kind, values, ignores_case) = match pattern {
            Pattern::Text {
                kind: Kind::Suffix,
                values,
                ..
            } if values.iter().all(|it| !it.contains('/')) => return Some(path(pattern.clone())),
            Pattern::Text {
                kind: kind @ (Kind::Exact | Kind::Prefix | Kind::Segments),
                values,
                ignores_case,
            } => (*kind, values, *ignores_case),
            _ => return None,
        };
        let fold = |text: &str| {
            if ignores_case {
                text.to_ascii_lowercase()
            } else {
                text.into()
            }
        };
        let with = fold(&self.with);
        let old = |rest: &str| {
            path(Pattern::Text {
                kind,
                values: vec![format!("{}{rest}", self.prefix)],
                ignores_case,
            })
        };
        Some(Condition::any(values.iter().map(
            |value| match fold(value).strip_prefix(&with) {
                Some("/") if with.is_empty() => Condition::any([old("/"), old("")]),
                Some(rest) => old(rest),
                None => Condition::Constant(match kind {
                    Kind::Prefix => with.starts_with(&fold(value)),
                    _ => kind == Kind::Segments && with.starts_with(&(fold(value) + "/")),
                }),
            },
        )))
    }
}

fn path(pattern: Pattern) -> Condition {
    Condition::test(Subject::Path, pattern)
}

/// `reqrep` sees `GET /path HTTP/1.1`. This gives an expression and a replacement for the path.
fn request_line(regex: &str, with: &str) -> Option<(String, String, bool)> {
    let regex = regex.replace(r"\ ", " ");
    let methods = ["[^ ]*", "[^ :]*", "[^ ]+", "[^ :]+", "[^: ]*", ".*"];
    let rest = regex.trim_start_matches('^').strip_prefix('(')?;
    let rest = methods
        .iter()
        .find_map(|method| rest.strip_prefix(method))?;
    match rest.strip_prefix(") ") {
        Some(rest) => Some((
            format!("^(){rest}"),
            with.strip_prefix(r"\1 ")?.into(),
            true,
        )),
        None => Some((format!("^({}", rest.strip_prefix(' ')?), with.into(), true)),
    }
    .filter(|(regex, ..)| regex.contains(".*") && !regex.contains(' '))
}
