//! Durations and sizes, to and from text.

use std::time::Duration;

use jiff::{SpanRelativeTo, fmt::friendly::SpanParser};

/// The shortest spelling that reads back as the same duration: `2s`, `1m30s`, `500ms`.
pub fn format_duration(duration: Duration) -> String {
    const SECOND: u128 = 1_000_000_000;
    const UNITS: [(u128, &str); 7] = [
        (86_400 * SECOND, "d"),
        (3_600 * SECOND, "h"),
        (60 * SECOND, "m"),
        (SECOND, "s"),
        (1_000_000, "ms"),
        (1_000, "us"),
        (1, "ns"),
    ];
    if duration.is_zero() {
        return "0s".into();
    }
    let mut left = duration.as_nanos();
    let mut text = String::new();
    for (size, unit) in UNITS {
        if left >= size {
            text += &format!("{}{unit}", left / size);
            left %= size;
        }
    }
    text
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    if text.parse::<f64>().is_ok_and(f64::is_finite) {
        return Err(missing_unit(text));
    }
    // The parser also takes clock times, of which "1:30" could be read two ways.
    let span = SpanParser::new().parse_span(text.to_ascii_lowercase());
    span.and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()))
        .ok()
        .filter(|_| !text.contains(':'))
        .ok_or_else(|| {
            format!(r#"{text:?} is not a duration; write one like "500ms", "2s", "1m30s" or "1d""#)
        })?
        .try_into()
        .map_err(|_| format!("{text:?} is negative; write a duration like \"2s\""))
}

pub(super) fn missing_unit(number: &str) -> String {
    format!(
        r#"a duration needs a unit; write "{number}s" for seconds or "{number}ms" for milliseconds"#
    )
}

/// A size in the largest binary unit that divides it.
pub(super) fn format_size(bytes: u64) -> String {
    [(30, "GiB"), (20, "MiB"), (10, "KiB")]
        .into_iter()
        .find(|&(shift, _)| bytes != 0 && bytes.trailing_zeros() >= shift)
        .map_or_else(
            || format!("{bytes}B"),
            |(shift, unit)| format!("{}{unit}", bytes >> shift),
        )
}

/// A size too large to hold comes back as `u64::MAX`, for the caller's range to refuse.
pub(super) fn parse_size(text: &str) -> Result<u64, String> {
    let bad = || format!(r#"{text:?} is not a size; write a number of bytes, "64KiB" or "60MB""#);
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = text.split_at(digits.unwrap_or(text.len()));
    let unit = unit.trim().to_ascii_uppercase();
    let scale: u64 = match unit.as_str() {
        "" | "B" => 1,
        "KB" => 1_000,
        "MB" => 1_000_000,
        "GB" => 1_000_000_000,
        "TB" => 1_000_000_000_000,
        "KIB" => 1 << 10,
        "MIB" => 1 << 20,
        "GIB" => 1 << 30,
        "TIB" => 1 << 40,
        "K" | "M" | "G" | "T" if !number.is_empty() => {
            return Err(format!(
                r#"{text:?} could count in 1000s or in 1024s; write "{number}{unit}B" or "{number}{unit}iB""#
            ));
        }
        _ => return Err(bad()),
    };
    match number.parse::<u64>() {
        Ok(whole) => Ok(whole.saturating_mul(scale)),
        Err(_) => Ok((number.parse::<f64>().map_err(|_| bad())? * scale as f64).round() as u64),
    }
}
