//! Writes values and tables as TOML.

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use ipnet::IpNet;
use toml_writer::{ToTomlKey, ToTomlValue, TomlKeyBuilder, TomlStringBuilder};

use super::{
    shape::{Absent, Key, Shape},
    units::{format_duration, format_size},
    words::Word,
};

/// What is written for one key.
#[derive(Clone)]
pub enum Printed {
    Nothing,
    Literal(String),
    /// Says what an unset key means.
    Comment(String),
    /// `key.inner = value` for each line.
    Dotted(Lines),
    /// Under `[key]`.
    Table(Lines),
    /// Each under `[[key]]`.
    Tables(Vec<Lines>),
    /// Each under `[key.NAME]`.
    Named(Vec<(String, Lines)>),
}

pub trait Print {
    fn print(&self, shape: &Shape) -> Printed;

    /// Whether it is a list for which empty is the same as unset.
    fn is_empty(&self) -> bool {
        false
    }
}

/// The keys of one table.
#[derive(Clone, Default)]
pub struct Lines(Vec<(&'static str, Printed)>);

impl Lines {
    pub fn of(key: &'static str, value: Printed) -> Self {
        Self(vec![(key, value)])
    }

    pub fn put(&mut self, key: &Key, value: &impl Print) {
        if key.absent != Absent::Unset || !value.is_empty() {
            self.0.push((key.name, value.print(&key.shape)));
        }
    }

    pub fn chain(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }

    pub fn inline(self) -> Printed {
        inline(self.0)
    }

    pub fn to_toml(&self) -> String {
        let mut out = String::new();
        self.write(&mut out, "");
        out
    }

    /// `path` is empty or ends in a dot. Plain keys come first, since a header ends their table.
    fn write(&self, out: &mut String, path: &str) {
        self.write_plain(out, "");
        let mut table = |(open, close), path: String, lines: &Self| {
            out.extend(["\n", open, &path, close, "\n"]);
            lines.write(out, &(path + "."));
        };
        for (key, printed) in &self.0 {
            match printed {
                Printed::Table(lines) => table(("[", "]"), format!("{path}{key}"), lines),
                Printed::Tables(all) => {
                    for lines in all {
                        table(("[[", "]]"), format!("{path}{key}"), lines);
                    }
                }
                Printed::Named(all) => {
                    for (name, lines) in all {
                        table(
                            ("[", "]"),
                            format!("{path}{key}.{}", quote_key(name)),
                            lines,
                        );
                    }
                }
                _ => {}
            }
        }
    }

    fn write_plain(&self, out: &mut String, prefix: &str) {
        for (key, printed) in &self.0 {
            match printed {
                Printed::Literal(value) => out.extend([prefix, key, " = ", value, "\n"]),
                Printed::Comment(text) => {
                    out.extend(["# ", prefix, key, " is unset: ", text, "\n"])
                }
                Printed::Dotted(lines) => lines.write_plain(out, &format!("{prefix}{key}.")),
                _ => {}
            }
        }
    }
}

impl Printed {
    pub fn text(text: &str) -> Self {
        Self::Literal(quote(text))
    }

    fn into_literal(self) -> Option<String> {
        match self {
            Self::Literal(literal) => Some(literal),
            _ => None,
        }
    }
}

/// A string on one line.
pub fn quote(text: &str) -> String {
    TomlStringBuilder::new(text).as_basic().to_toml_value()
}

pub fn quote_key(key: &str) -> String {
    let key = TomlKeyBuilder::new(key);
    key.as_unquoted().unwrap_or(key.as_basic()).to_toml_key()
}

pub fn inline<'a>(pairs: impl IntoIterator<Item = (&'a str, Printed)>) -> Printed {
    let pair = |(key, value): (_, Printed)| {
        Some(format!("{} = {}", quote_key(key), value.into_literal()?))
    };
    let pairs: Vec<_> = pairs.into_iter().filter_map(pair).collect();
    Printed::Literal(format!("{{ {} }}", pairs.join(", ")))
}

pub fn list(items: impl Iterator<Item = Printed>) -> Printed {
    let items: Vec<_> = items.filter_map(Printed::into_literal).collect();
    Printed::Literal(
        match items.iter().map(|item| item.len() + 2).sum::<usize>() {
            ..70 => format!("[{}]", items.join(", ")),
            _ => format!("[\n  {},\n]", items.join(",\n  ")),
        },
    )
}

impl<T: Print> Print for Option<T> {
    fn print(&self, shape: &Shape) -> Printed {
        self.as_ref()
            .map_or(Printed::Nothing, |value| value.print(shape))
    }
}

impl<T: Print> Print for Vec<T> {
    fn print(&self, shape: &Shape) -> Printed {
        list(self.iter().map(|item| item.print(shape.item())))
    }

    fn is_empty(&self) -> bool {
        self.is_empty()
    }
}

impl<T: Word> Print for T {
    fn print(&self, _: &Shape) -> Printed {
        Printed::text(self.word())
    }
}

/// Implements [`Print`] for types that print the same under any shape.
macro_rules! prints {
    ($($($type:ty),+ => |$value:ident| $printed:expr;)+) => {$($(
        impl $crate::config::print::Print for $type {
            fn print(&self, _: &$crate::config::shape::Shape) -> $crate::config::print::Printed {
                let $value = self;
                $printed
            }
        }
    )+)+};
}
pub(super) use prints;

prints! {
    Printed => |printed| printed.clone();
    bool, u16, u32 => |value| Printed::Literal(value.to_string());
    u64 => |size| Printed::text(&format_size(*size));
    // A very small number is written with an exponent rather than hundreds of zeros.
    f64 => |value| Printed::Literal(format!("{value:?}").trim_end_matches(".0").into());
    &str, String => |text| Printed::text(text);
    IpAddr, IpNet, SocketAddr => |value| Printed::text(&value.to_string());
    Duration => |duration| Printed::text(&format_duration(*duration));
    PathBuf => |path| Printed::text(&path.to_string_lossy());
}

impl Print for usize {
    fn print(&self, shape: &Shape) -> Printed {
        match shape {
            Shape::Size(..) => (*self as u64).print(shape),
            _ => Printed::Literal(self.to_string()),
        }
    }
}
