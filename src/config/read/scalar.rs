//! Reads single values: numbers, words, durations, paths and networks.

use std::{net::IpAddr, path::PathBuf, time::Duration};

use ipnet::{IpNet, Ipv4Net};

use super::{
    hints,
    walk::{Read, Value},
};
use crate::config::{
    secret,
    shape::Shape,
    units::{format_duration, format_size, missing_unit, parse_duration, parse_size},
    words::Word,
};

const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

impl Value<'_> {
    /// A whole number. One too large to hold is outside every range anyway.
    fn integer(self) -> Option<i64> {
        let Some(number) = self.raw().as_integer() else {
            return self.filled_as();
        };
        Some(i64::from_str_radix(number.as_str(), number.radix()).unwrap_or(i64::MAX))
    }

    fn not_a_number<T>(self, wanted: &str, range: &str) -> Option<T> {
        let text = self
            .raw()
            .as_str()
            .map(|text| text.trim().trim_end_matches('%'));
        match text.filter(|text| text.parse::<f64>().is_ok_and(f64::is_finite)) {
            _ if self.is_filled() => self.wrongly_filled(wanted, &format!("one {range}")),
            Some(number) => self.mismatch(wanted, format_args!("write {number}, without quotes")),
            None if text.is_some_and(|text| text.eq_ignore_ascii_case("auto")) => {
                self.mismatch(wanted, "remove the key to get the default")
            }
            None => self.mismatch(wanted, format_args!("use one {range}")),
        }
    }

    fn out_of_range<T>(self, range: &str) -> Option<T> {
        let found = self
            .number()
            .or_else(|| self.raw().as_str().map(|text| format!("{text:?}")));
        self.fail(format_args!(
            "{} is out of range; use a value {range}",
            found.unwrap_or_default()
        ));
        None
    }
}

impl<T: Read> Read for Option<T> {
    fn read(value: Value) -> Option<Self> {
        value.read().map(Some)
    }
}

impl Read for String {
    fn read(value: Value) -> Option<Self> {
        value.parse(|text| Ok(text.into()))
    }
}

impl<T: Read> Read for Vec<T> {
    fn read(value: Value) -> Option<Self> {
        Some(value.items().filter_map(T::read).collect())
    }
}

impl<T: Word> Read for T {
    fn read(value: Value) -> Option<Self> {
        let choices = || hints::choices(T::WORDS);
        let Some(text) = value.raw().as_str().map(str::trim) else {
            return value.mismatch("a string", format_args!("write {}", choices()));
        };
        let found = T::ALL
            .iter()
            .find(|known| known.word().eq_ignore_ascii_case(text));
        if found.is_none() {
            value.fail_with(false, || {
                match hints::closest_word(text, T::WORDS.iter().copied()) {
                    Some(meant) => format!(
                        "{text:?} is not one of {}; did you mean {meant:?}?",
                        choices()
                    ),
                    None => format!("unknown value {text:?}; use {}", choices()),
                }
            });
        }
        found.copied()
    }
}

impl Read for bool {
    fn read(value: Value) -> Option<Self> {
        let fix = "write true or false, without quotes";
        value
            .raw()
            .as_bool()
            .or_else(|| value.filled_as())
            .or_else(|| match value.is_filled() {
                true => value.wrongly_filled("true or false", "one of those, in lower case"),
                false => value.mismatch("true or false", fix),
            })
    }
}

impl Read for u32 {
    fn read(value: Value) -> Option<Self> {
        let (min, max) = match *value.shape {
            Shape::Count(min, max) => (min, max),
            _ => (0, Self::MAX),
        };
        let range = || format!("from {min} to {max}");
        match value.integer().map(Self::try_from) {
            Some(Ok(number)) if (min..=max).contains(&number) => Some(number),
            Some(_) => value.out_of_range(&range()),
            None => value.not_a_number("a whole number", &range()),
        }
    }
}

impl Read for u16 {
    fn read(value: Value) -> Option<Self> {
        value.read::<u32>()?.try_into().ok()
    }
}

impl Read for usize {
    fn read(value: Value) -> Option<Self> {
        match value.shape {
            Shape::Size(..) => value.read::<u64>()?.try_into().ok(),
            _ => value.read::<u32>()?.try_into().ok(),
        }
    }
}

/// A percentage.
impl Read for f64 {
    fn read(value: Value) -> Option<Self> {
        let range = "above 0 and at most 100";
        let decimal = || value.raw().as_float()?.as_str().parse().ok();
        let whole = value.integer().map(|whole| whole as Self);
        match whole.or_else(decimal).or_else(|| value.filled_as()) {
            Some(percent) if percent > 0.0 && percent <= 100.0 => Some(percent),
            Some(_) => value.out_of_range(range),
            None => value.not_a_number("a percentage", range),
        }
    }
}

/// A size in bytes.
impl Read for u64 {
    fn read(value: Value) -> Option<Self> {
        let (min, max) = match *value.shape {
            Shape::Size(min, max) => (min, max),
            _ => (0, Self::MAX),
        };
        let size = match value.integer() {
            Some(bytes) => bytes.try_into().ok(),
            None if value.raw().is_str() => Some(value.parse(parse_size)?),
            None => {
                return value.mismatch("a size", "write a number of bytes, or one like \"64KiB\"");
            }
        };
        size.filter(|size| (min..=max).contains(size)).or_else(|| {
            value.out_of_range(&format!(
                "from {} to {}",
                format_size(min),
                format_size(max)
            ))
        })
    }
}

impl Read for Duration {
    fn read(value: Value) -> Option<Self> {
        let min = match *value.shape {
            Shape::Time(millis) => Self::from_millis(millis),
            _ => Self::ZERO,
        };
        let duration = match value.number() {
            Some(zero) if zero == "0" && !min.is_zero() => Self::ZERO,
            Some(number) => value.check(Err(missing_unit(&number)))?,
            None if value.raw().is_str() => value.parse(parse_duration)?,
            None => value.mismatch("a duration", "write one like \"500ms\" or \"2s\"")?,
        };
        match (min..=YEAR).contains(&duration) {
            true => Some(duration),
            false => value.out_of_range(&format!(
                "from {} to {}",
                format_duration(min),
                format_duration(YEAR)
            )),
        }
    }
}

impl Read for PathBuf {
    fn read(value: Value) -> Option<Self> {
        if value.raw().as_bool() == Some(false) {
            return value.mismatch("a path", "remove the key to turn it off");
        }
        value.parse(|text| {
            if secret::is_file_content(text) && !value.file(text).exists() {
                Err(
                    "this is the content of a file, not its path; save it in a file, and write \
                     that file's path here"
                        .into(),
                )
            } else if text.is_empty() || text.contains(char::is_control) {
                Err(format!(
                    "{text:?} is not a path; name a file, or remove the key"
                ))
            } else {
                Ok(value.file(text))
            }
        })
    }
}

impl Read for IpAddr {
    fn read(value: Value) -> Option<Self> {
        value.parse(|text| match text.trim_matches(['[', ']']).parse::<Self>() {
            Ok(ip) => Ok(ip.to_canonical()),
            Err(_) => Err(format!(
                "{text:?} is not an IP address; write one with no port, like \"127.0.0.1\""
            )),
        })
    }
}

impl Read for IpNet {
    fn read(value: Value) -> Option<Self> {
        let net = value.parse(|text| {
            if ["all", "any", "*"].contains(&text.to_ascii_lowercase().as_str()) {
                return Err(format!("{text:?} is not a network; every client is \"0.0.0.0/0\" and \"::/0\", but `allow` by itself already refuses all others"));
            }
            let net = text.parse().or_else(|_| text.parse::<IpAddr>().map(Self::from));
            net.map_err(|_| format!("{text:?} is not a network; write one like \"10.0.0.0/8\", \"::1/128\" or \"127.0.0.1\""))
        })?;
        // Clients are matched by their IPv4 address, never by its IPv6 spelling.
        match (net.trunc().addr().to_canonical(), net.prefix_len()) {
            (IpAddr::V4(ip), length @ 96..) => Ipv4Net::new(ip, length - 96).ok().map(Self::V4),
            _ => Some(net.trunc()),
        }
    }
}
