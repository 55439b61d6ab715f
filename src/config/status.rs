//! Sets of HTTP statuses.

use std::ops::RangeInclusive;

use super::{
    print::{Print, Printed, list},
    read::walk::{Read, Value},
    shape::Shape,
};

/// HTTP statuses, written as `200`, `"2xx"` or `"200-204"`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct StatusSet(pub Vec<RangeInclusive<u16>>);

impl StatusSet {
    pub fn contains(&self, status: u16) -> bool {
        self.0.iter().any(|range| range.contains(&status))
    }
}

impl std::fmt::Display for StatusSet {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        for (index, range) in self.0.iter().enumerate() {
            f.write_str(if index == 0 { "" } else { " or " })?;
            match (*range.start(), *range.end()) {
                (from, to) if from == to => write!(f, "{from}")?,
                (from, to) if from % 100 == 0 && to == from + 99 => write!(f, "{}xx", from / 100)?,
                (from, to) => write!(f, "{from}-{to}")?,
            }
        }
        Ok(())
    }
}

impl Print for StatusSet {
    fn print(&self, _: &Shape) -> Printed {
        list(self.0.iter().map(|range| match range.len() {
            1 => Printed::Literal(range.start().to_string()),
            _ => Printed::text(&Self(vec![range.clone()]).to_string()),
        }))
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Read for StatusSet {
    fn read(value: Value) -> Option<Self> {
        let status = |item: Value| match item.number() {
            Some(number) => item.check(parse_status(&number)),
            None => item.parse(parse_status),
        };
        Some(Self(value.items().filter_map(status).collect()))
    }
}

fn parse_status(text: &str) -> Result<RangeInclusive<u16>, String> {
    let code = |text: &str| {
        text.trim()
            .parse()
            .ok()
            .filter(|code| (100..=599).contains(code))
    };
    let range = match text.to_ascii_lowercase().strip_suffix("xx") {
        Some(class) => code(&format!("{class}00")).map(|first: u16| first..=first + 99),
        None => {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            code(first)
                .zip(code(last))
                .map(|(first, last)| first..=last)
        }
    };
    range.filter(|range| !range.is_empty()).ok_or_else(|| {
        format!("{text:?} is not a status from 100 to 599; write 200, \"2xx\", \"200-204\" or a list of them")
    })
}
