//! A file's text to the lines that are in effect, with `.if` blocks decided.

use super::{
    variables::Defined,
    words::{split, without_private_use},
};
use crate::import::{
    budget::Budget,
    report::{Level, Report},
};

/// The release whose `.if version_atleast(…)` blocks are taken.
const VERSION: [u32; 2] = [3, 2];

#[derive(Clone, Copy, PartialEq)]
enum Block {
    Taken,
    /// No branch has been taken yet.
    Pending,
    Done,
}

type NumberedWords = (usize, Vec<String>);

/// A lone CR ends a line too, except within a comment of a file with LF line ends: HAProxy reads
/// that comment up to its LF.
fn split_lines(text: &str) -> impl Iterator<Item = &str> {
    let has_lf = text.contains('\n');
    text.lines().flat_map(move |line| {
        let before_comment = line.split('#').next().filter(|_| has_lf).unwrap_or(line);
        let count = before_comment.matches('\r').count() + 1;
        line.splitn(count, '\r')
    })
}

/// An error has its line's number.
pub fn lines(
    text: &str,
    report: &Report,
    budget: &Budget,
) -> Result<Vec<NumberedWords>, (usize, String)> {
    let (mut lines, mut defined, mut blocks) = (Vec::new(), Defined::default(), Vec::new());
    for (number, line) in (1..).zip(split_lines(text)) {
        let fail = |why: String| (number, why);
        let mut words = split(&without_private_use(line), &defined).map_err(fail)?;
        let Some(first) = words.first().cloned() else {
            continue;
        };
        let decide = || {
            let holds = evaluate(&words[1..].concat(), &defined).unwrap_or_else(|| {
                let why = "this depends on the environment, and is taken to be false";
                report.add(Level::Changed, number, &words, why);
                false
            });
            if holds { Block::Taken } else { Block::Pending }
        };
        let is_on = blocks.last().is_none_or(|(_, last)| *last == Block::Taken);
        match (first.as_str(), blocks.last_mut()) {
            (".if", _) => blocks.push((number, if is_on { decide() } else { Block::Done })),
            (".elif", Some((_, block @ Block::Pending))) => *block = decide(),
            (".else", Some((_, block @ Block::Pending))) => *block = Block::Taken,
            (".elif" | ".else", Some((_, block))) => *block = Block::Done,
            (".endif", Some(_)) => drop(blocks.pop()),
            (".elif" | ".else" | ".endif", None) => {
                return Err(fail(format!("{first} has no .if")));
            }
            (".diag" | ".notice" | ".warning", _) => {}
            _ if is_on => {
                defined.read(&words).map_err(fail)?;
                let address = match first.as_str() {
                    "bind" => 1,
                    "server" | "nameserver" => 2,
                    "server-template" => 3,
                    _ => usize::MAX,
                };
                if let Some(word) = words.get_mut(address) {
                    *word = defined.mark_address(word);
                }
                let size = words.iter().map(String::len).sum();
                budget
                    .spend(size)
                    .map_err(|_| fail("variables make the file too large".into()))?;
                lines.push((number, words));
            }
            _ => {}
        }
    }
    match blocks.last() {
        Some(&(number, _)) => Err((number, "this .if has no .endif".into())),
        None => Ok(lines),
    }
}

/// `None` where the file alone cannot tell.
fn evaluate(condition: &str, defined: &Defined) -> Option<bool> {
    let predicate = |text: &str| {
        let plain = text.trim_start_matches('!');
        let is_negated = (text.len() - plain.len()) % 2 == 1;
        let holds = match plain.strip_suffix(')').and_then(|it| it.split_once('(')) {
            None => plain.parse::<i64>().ok()? != 0,
            Some((_, argument)) if argument.contains(['(', ')']) => return None,
            Some(("feature", _)) => true,
            Some(("defined", name)) => defined.has(name).then_some(true)?,
            Some(("version_atleast", version)) => is_reached(version)?,
            Some(("version_before", version)) => !is_reached(version)?,
            Some((name @ ("streq" | "strneq"), pair)) if pair.is_ascii() => {
                let (left, right) = pair.split_once(',')?;
                (left == right) == (name == "streq")
            }
            Some(_) => return None,
        };
        Some(holds != is_negated)
    };
    let all = |term: &str| (term.split("&&")).try_fold(true, |all, it| Some(predicate(it)? && all));
    (condition.split("||")).try_fold(false, |any, term| Some(all(term)? || any))
}

fn is_reached(version: &str) -> Option<bool> {
    let mut parts = version.split(['.', '-']).map(|part| part.parse().ok());
    Some([parts.next()??, parts.next().flatten().unwrap_or(0)] <= VERSION)
}
