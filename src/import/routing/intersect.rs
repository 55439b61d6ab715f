//! One pattern for the values that several patterns all match.
//!
//! An expression is spread into alternatives, each a row of byte sets that occur once or any
//! number of times. Two such rows have finitely many rows in common.

use ipnet::IpNet;
use regex_syntax::hir::{Class, Hir, HirKind, Look};

use super::test::{Kind, Pattern, Subject, escape, parse_regex};
use crate::import::budget::{Budget, at_most};

const MAX_ROWS: usize = 2000;
const MAX_LENGTH: usize = 300;
/// One bit for each ASCII character. Bit 0 stands for all other characters.
type Set = u128;
const ANY: Set = !(1 << b'\n');

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Item {
    Once(Set),
    Many(Set),
    Start,
    End,
}

type Row = Vec<Item>;

pub fn intersect(
    subject: &Subject,
    patterns: &[&Pattern],
    budget: &Budget,
) -> Result<Pattern, String> {
    let mut both = patterns[0].clone();
    for &other in &patterns[1..] {
        both = match (&both, other) {
            (Pattern::Networks(left), Pattern::Networks(right)) => {
                let within =
                    |list: &[IpNet], net: &IpNet| list.iter().any(|wide| wide.contains(net));
                let left_part = left.iter().filter(|net| within(right, net));
                let right_part = right.iter().filter(|net| within(left, net));
                Pattern::Networks(IpNet::aggregate(
                    &left_part.chain(right_part).copied().collect(),
                ))
            }
            (Pattern::Text { values: left, .. }, Pattern::Text { values, .. })
                if *subject == Subject::Method =>
            {
                let values = values
                    .iter()
                    .filter(|it| left.contains(it))
                    .cloned()
                    .collect();
                Pattern::Text {
                    kind: Kind::Exact,
                    values,
                    ignores_case: false,
                }
            }
            _ => of_texts(&both, other, budget)?,
        };
    }
    Ok(both)
}

fn of_texts(left: &Pattern, right: &Pattern, budget: &Budget) -> Result<Pattern, String> {
    budget.spend(2000)?;
    let (left, right, mut found) = (rows(left)?, rows(right)?, Vec::new());
    for (left, right) in left
        .iter()
        .flat_map(|left| right.iter().map(move |right| (left, right)))
    {
        common(left, right, &mut Vec::new(), &mut found, budget)?;
    }
    found.sort();
    found.dedup();
    let size = found.iter().map(Vec::len).sum::<usize>();
    budget.spend(size * size / 64)?;
    let mut kept: Vec<&Row> = Vec::new();
    for row in &found {
        if !kept.iter().any(|wide| covers(wide, row)) {
            kept.retain(|narrow| !covers(row, narrow));
            kept.push(row);
        }
    }
    at_most(kept.len(), 200)?;
    let mut items = kept.iter().copied().flatten();
    let folds = |set: Set| (set >> b'A') & ((1 << 26) - 1) == (set >> b'a') & ((1 << 26) - 1);
    let ignores_case =
        items.all(|item| matches!(*item, Item::Once(set) | Item::Many(set) if folds(set)));
    let alternatives = Vec::from_iter(kept.iter().map(|row| write(row, ignores_case)));
    let flag = if ignores_case { "(?i)" } else { "" };
    Ok(Pattern::Regex(format!("{flag}{}", alternatives.join("|"))))
}

/// Rows that match the whole value, with no anchors.
fn rows(pattern: &Pattern) -> Result<Vec<Row>, String> {
    let anchor = |row: Row| {
        let start = row.iter().rposition(|item| *item == Item::Start);
        let end = row.iter().position(|item| *item == Item::End);
        let inner = row.get(start.map_or(0, |at| at + 1)..end.unwrap_or(row.len()))?;
        let count = |row: &[Item]| {
            row.iter()
                .filter(|item| matches!(item, Item::Once(_)))
                .count()
        };
        let free = |anchor: Option<usize>| anchor.is_none().then_some(Item::Many(ANY));
        let mut whole = Vec::from_iter(
            free(start)
                .into_iter()
                .chain(inner.iter().copied())
                .chain(free(end)),
        );
        whole.dedup_by(|a, b| a == b && matches!(a, Item::Many(_)));
        (count(inner) == count(&row)).then_some(whole)
    };
    Ok(spread(&parse_regex(&pattern.regex())?)?
        .into_iter()
        .filter_map(anchor)
        .collect())
}

fn spread(hir: &Hir) -> Result<Vec<Row>, String> {
    const HARD: &str = "two of its regular expressions must match together, and cannot be joined";
    let bit = |byte: u8| if byte.is_ascii() { 1 << byte } else { 1 };
    Ok(match hir.kind() {
        HirKind::Empty => vec![Vec::new()],
        HirKind::Literal(text) if text.0.is_ascii() => {
            vec![text.0.iter().map(|&byte| Item::Once(bit(byte))).collect()]
        }
        HirKind::Class(class) => {
            let bytes = match class {
                Class::Bytes(bytes) => bytes.clone(),
                Class::Unicode(chars) => chars.to_byte_class().ok_or(HARD)?,
            };
            let bytes = bytes.iter().flat_map(|range| range.start()..=range.end());
            vec![vec![Item::Once(
                bytes.fold(0, |set: Set, byte| set | bit(byte)) & ANY,
            )]]
        }
        HirKind::Look(Look::Start) => vec![vec![Item::Start]],
        HirKind::Look(Look::End) => vec![vec![Item::End]],
        HirKind::Capture(group) => spread(&group.sub)?,
        HirKind::Concat(parts) => (parts.iter()).try_fold(vec![Vec::new()], |rows, part| {
            product(&rows, &spread(part)?)
        })?,
        HirKind::Alternation(parts) => parts.iter().try_fold(Vec::new(), |mut rows, part| {
            rows.extend(spread(part)?);
            at_most(rows.len(), MAX_ROWS).map(|()| rows)
        })?,
        HirKind::Repetition(repeat) => {
            at_most(repeat.max.unwrap_or(repeat.min) as usize, MAX_LENGTH)?;
            let once = spread(&repeat.sub)?;
            let mut rows =
                (0..repeat.min).try_fold(vec![Vec::new()], |rows, _| product(&rows, &once))?;
            let Some(max) = repeat.max else {
                return match once.iter().map(Vec::as_slice).collect::<Vec<_>>()[..] {
                    [&[Item::Once(set)]] => product(&rows, &[vec![Item::Many(set)]]),
                    _ => Err(HARD.into()),
                };
            };
            let mut longest = rows.clone();
            for _ in repeat.min..max {
                longest = product(&longest, &once)?;
                rows.extend_from_slice(&longest);
                at_most(rows.len(), MAX_ROWS)?;
            }
            rows
        }
        HirKind::Literal(_) | HirKind::Look(_) => return Err(HARD.into()),
    })
}

fn product(starts: &[Row], ends: &[Row]) -> Result<Vec<Row>, String> {
    let longest = |rows: &[Row]| rows.iter().map(Vec::len).max().unwrap_or(0);
    at_most(starts.len() * ends.len(), MAX_ROWS)?;
    at_most(longest(starts) + longest(ends), MAX_LENGTH)?;
    Ok(starts
        .iter()
        .flat_map(|start| ends.iter().map(move |end| [&start[..], end].concat()))
        .collect())
}

/// Adds `done` followed by each row that `left` and `right` have in common.
fn common(
    left: &[Item],
    right: &[Item],
    done: &mut Row,
    found: &mut Vec<Row>,
    budget: &Budget,
) -> Result<(), String> {
    use Item::{Many, Once};
    budget.spend(2)?;
    let mut then = |item: Option<Item>, left, right| {
        let length = done.len();
        match item {
            Some(Once(0)) => return Ok(()),
            Some(Many(set)) if set == 0 || done.last() == Some(&Many(set)) => {}
            _ => done.extend(item),
        }
        let result = common(left, right, done, found, budget);
        done.truncate(length);
        result
    };
    match (left, right) {
        ([], []) => {
            found.push(done.clone());
            at_most(found.len(), MAX_ROWS)
        }
        ([Many(ANY)], rest @ [_, ..]) | (rest @ [_, ..], [Many(ANY)]) => {
            found.push([&done[..], rest].concat());
            at_most(found.len(), MAX_ROWS)
        }
        ([Once(a), left @ ..], [Once(b), right @ ..]) => then(Some(Once(a & b)), left, right),
        ([Many(a), left_rest @ ..], [Many(b), right_rest @ ..]) => {
            then(Some(Many(a & b)), left_rest, right)?;
            then(Some(Many(a & b)), left, right_rest)
        }
        (many @ [Many(a), rest @ ..], other) | (other, many @ [Many(a), rest @ ..]) => {
            then(None, rest, other)?;
            match other {
                [Once(b), other @ ..] => then(Some(Once(a & b)), many, other),
                _ => Ok(()),
            }
        }
        _ => Ok(()),
    }
}

/// Whether `wide` plainly matches all that `narrow` does.
fn covers(wide: &[Item], narrow: &[Item]) -> bool {
    // Whether the part of `wide` so far covers each start of `narrow`.
    let mut reached = vec![false; narrow.len() + 1];
    reached[0] = true;
    for item in wide {
        let before = reached.clone();
        reached[0] &= matches!(item, Item::Many(_));
        for (at, other) in narrow.iter().enumerate() {
            reached[at + 1] = match (*item, *other) {
                (Item::Once(set), Item::Once(part)) => before[at] && part & !set == 0,
                (Item::Many(set), Item::Once(part) | Item::Many(part)) => {
                    before[at + 1] || reached[at] && part & !set == 0
                }
                _ => false,
            };
        }
        if !reached.contains(&true) {
            return false;
        }
    }
    reached[narrow.len()]
}

fn write(row: &[Item], ignores_case: bool) -> String {
    let (start, row) = row
        .strip_prefix(&[Item::Many(ANY)])
        .map_or(("^", row), |rest| ("", rest));
    let (end, row) = row
        .strip_suffix(&[Item::Many(ANY)])
        .map_or(("$", row), |rest| ("", rest));
    let items = row.iter().map(|item| match *item {
        Item::Once(set) => class(set, ignores_case),
        Item::Many(set) => class(set, ignores_case) + "*",
        Item::Start | Item::End => String::new(),
    });
    format!("{start}{}{end}", String::from_iter(items))
}

fn class(set: Set, ignores_case: bool) -> String {
    let is_negated = set & 1 == 1;
    let is_listed = |byte: &u8| {
        (set >> byte & 1 == 0) == is_negated && !(ignores_case && byte.is_ascii_uppercase())
    };
    let listed = Vec::from_iter((b' '..=b'~').filter(is_listed));
    let spell = |byte: u8| match byte.is_ascii_punctuation() && b"\\[]^-&~".contains(&byte) {
        true => format!("\\{}", char::from(byte)),
        false => char::from(byte).into(),
    };
    let runs = listed.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
        [first, _, _, .., last] => format!("{}-{}", spell(*first), spell(*last)),
        _ => run.iter().copied().map(spell).collect(),
    });
    match (is_negated, &listed[..]) {
        (true, []) => ".".into(),
        (true, _) => format!("[^{}]", String::from_iter(runs)),
        (false, []) => r"\t".into(),
        (false, [byte]) => escape(char::from(*byte).encode_utf8(&mut [0; 4])),
        (false, _) => format!("[{}]", String::from_iter(runs)),
    }
}
