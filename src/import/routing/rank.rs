//! Uses `host`, `path` and `path_exact` wherever their rank keeps a list's order.
//!
//! Regular expressions are tried in file order, so a list of them alone is always right.

use super::{
    order::{Choice, is_plain_path, path_key},
    test::{Kind, Pattern, Subject},
};
use crate::import::budget::Budget;

/// The router's order: the lowest wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Exact,
    /// These three hold `usize::MAX` less their length.
    HostSuffix(usize),
    HostPrefix(usize),
    Regex,
    PathPrefix(usize),
}

/// Turns into a regular expression each pattern that would win or lose out of turn.
pub fn keep_order(
    subject: &Subject,
    choices: &mut [Choice],
    budget: &Budget,
) -> Result<(), String> {
    let mut ranks = Vec::from_iter(choices.iter().map(|choice| rank(subject, &choice.pattern)));
    let mut pairs = Vec::new();
    let mut winners = std::collections::HashMap::new();
    for (at, choice) in choices.iter().enumerate() {
        pairs.extend(
            choice
                .cells
                .iter()
                .map(|cell| (*winners.entry(cell).or_insert(at), at)),
        );
    }
    loop {
        budget.spend(pairs.len())?;
        let mut is_settled = true;
        for &(winner, later) in &pairs {
            if ranks[later] < ranks[winner] {
                let wrong = if ranks[later] < Rank::Regex {
                    later
                } else {
                    winner
                };
                (ranks[wrong], is_settled) = (Rank::Regex, false);
            }
        }
        if is_settled {
            break;
        }
    }
    for (choice, _) in choices
        .iter_mut()
        .zip(ranks)
        .filter(|(_, rank)| *rank == Rank::Regex)
    {
        choice.pattern = Pattern::Regex(choice.pattern.regex());
    }
    Ok(())
}

fn rank(subject: &Subject, pattern: &Pattern) -> Rank {
    let Some((kind, text)) = pattern.literal() else {
        return Rank::Regex;
    };
    let is_name = |name: &str| {
        let is_label = |label: &str| {
            (1..64).contains(&label.len())
                && label
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        };
        name.split('.').all(is_label)
    };
    let length = usize::MAX - text.len();
    match (subject, kind) {
        (Subject::Path, Kind::Exact) if is_plain_path(text) => Rank::Exact,
        (Subject::Path, _) if path_key(pattern).is_some() => Rank::PathPrefix(length),
        (Subject::Host, Kind::Exact) if is_name(text) => Rank::Exact,
        (Subject::Host, Kind::Suffix) if text.strip_prefix('.').is_some_and(is_name) => {
            Rank::HostSuffix(length)
        }
        (Subject::Host, Kind::Prefix) if text.strip_suffix('.').is_some_and(is_name) => {
            Rank::HostPrefix(length)
        }
        _ => Rank::Regex,
    }
}
