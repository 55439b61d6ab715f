//! The classes of values that some tests of one subject tell apart.

use std::{
    collections::{BTreeSet, HashSet},
    net::IpAddr,
};

use regex_automata::{Anchored, Input, MatchKind, hybrid::dfa::DFA, nfa::thompson, util::syntax};

use super::test::{Pattern, Subject};
use crate::import::budget::{Budget, at_most};

const MAX_CELLS: usize = 20_000;

/// The positions of the patterns that some value matches, in order.
pub type Cell = Vec<usize>;

/// Every cell that has a value, those that match least first.
pub fn cells(
    subject: &Subject,
    patterns: &[&Pattern],
    budget: &Budget,
) -> Result<Vec<Cell>, String> {
    let mut found = match subject {
        Subject::Source => of_networks(patterns, budget)?,
        _ => of_texts(subject, patterns, budget)?,
    };
    // Only these two are never absent.
    if !matches!(subject, Subject::Source | Subject::Path) {
        found.insert(Vec::new());
    }
    at_most(found.len(), MAX_CELLS)?;
    let mut cells = Vec::from_iter(found);
    cells.sort_by_key(Vec::len);
    Ok(cells)
}

/// Only at the first address of a network, and after its last, can the result change.
fn of_networks(patterns: &[&Pattern], budget: &Budget) -> Result<BTreeSet<Cell>, String> {
    let lists = Vec::from_iter(patterns.iter().map(|pattern| match pattern {
        Pattern::Networks(networks) => &networks[..],
        _ => &[],
    }));
    let mut points = BTreeSet::from([IpAddr::from([0; 4]), IpAddr::from([0; 16])]);
    for network in lists.iter().copied().flatten() {
        let after = match network.broadcast() {
            IpAddr::V4(ip) => IpAddr::V4(ip.to_bits().wrapping_add(1).into()),
            IpAddr::V6(ip) => IpAddr::V6(ip.to_bits().wrapping_add(1).into()),
        };
        points.extend([network.network(), after]);
    }
    budget.spend(points.len() * lists.iter().map(|list| list.len()).sum::<usize>() / 8)?;
    let cell = |ip: IpAddr| {
        let holds = |at: &usize| lists[*at].iter().any(|network| network.contains(&ip));
        (0..lists.len()).filter(holds).collect()
    };
    Ok(points.into_iter().map(cell).collect())
}

/// Walks every state of one automaton for all the patterns.
fn of_texts(
    subject: &Subject,
    patterns: &[&Pattern],
    budget: &Budget,
) -> Result<BTreeSet<Cell>, String> {
    const TOO_LARGE: &str = "its patterns combine in too many ways";
    let regexes = Vec::from_iter(patterns.iter().map(|pattern| pattern.whole()));
    let dfa = DFA::builder()
        .configure(
            // Clearing the cache would renumber the states.
            DFA::config()
                .match_kind(MatchKind::All)
                .cache_capacity(64 << 20)
                .minimum_cache_clear_count(Some(0)),
        )
        .syntax(syntax::Config::new().unicode(false).utf8(false))
        .thompson(
            thompson::Config::new()
                .utf8(false)
                .nfa_size_limit(Some(16 << 20)),
        )
        .build_many(&regexes)
        .map_err(|_| TOO_LARGE)?;
    budget.spend(10 * dfa.get_nfa().states().len())?;
    let is_possible = |byte: &u8| match subject {
        Subject::Path => byte.is_ascii_graphic() && !b"?#".contains(byte),
        Subject::Host => byte.is_ascii_graphic() && !byte.is_ascii_uppercase() && *byte != b'/',
        _ => *byte >= b' ',
    };
    let mut alphabet = Vec::from_iter((0..=u8::MAX).filter(is_possible));
    alphabet.dedup_by_key(|byte| dfa.byte_classes().get(*byte));

    let cache = &mut dfa.create_cache();
    let input = Input::new("").anchored(Anchored::Yes);
    let mut start = dfa
        .start_state_forward(cache, &input)
        .map_err(|_| TOO_LARGE)?;
    if *subject == Subject::Path {
        start = dfa.next_state(cache, start, b'/').map_err(|_| TOO_LARGE)?;
    }
    let (mut seen, mut pending, mut found) = (HashSet::from([start]), vec![start], BTreeSet::new());
    // Plain names and prefixes need one state for each of their characters.
    let max_states = 20_000 + 2 * regexes.iter().map(String::len).sum::<usize>();
    while let Some(state) = pending.pop() {
        at_most(seen.len(), max_states)?;
        let memory = cache.memory_usage();
        let end = dfa.next_eoi_state(cache, state).map_err(|_| TOO_LARGE)?;
        let count = if end.is_match() {
            dfa.match_len(cache, end)
        } else {
            0
        };
        let mut cell =
            Vec::from_iter((0..count).map(|at| dfa.match_pattern(cache, end, at).as_usize()));
        cell.sort_unstable();
        found.insert(cell);
        for &byte in &alphabet {
            let next = dfa.next_state(cache, state, byte).map_err(|_| TOO_LARGE)?;
            if seen.insert(next) {
                pending.push(next);
            }
        }
        // A step costs as much as its state is large.
        let size = cache
            .memory_usage()
            .saturating_sub(memory + 4 * dfa.byte_classes().alphabet_len());
        budget.spend(alphabet.len() * (2 + size / 64))?;
    }
    Ok(found)
}
