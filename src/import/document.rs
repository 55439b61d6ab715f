//! The TOML that an import writes.

use std::{cell::Cell, time::Duration};

use ipnet::IpNet;
use toml_writer::{ToTomlKey, ToTomlValue, TomlKeyBuilder, TomlStringBuilder};

use super::syntax::{expand, has_variable};
use crate::config::format_duration;

const WIDTH: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    Text(String),
    /// Written in single quotes where they can hold it.
    Regex(String),
    Number(u32),
    Flag(bool),
    List(Vec<Value>),
    Table(Table),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Table(pub Vec<(String, Value)>);

macro_rules! values {
    ($($type:ty => $convert:expr;)+) => {$(
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                $convert(value)
            }
        }
    )+};
}

values! {
    String => Self::Text;
    &str => |text: &str| Self::Text(text.into());
    u32 => Self::Number;
    bool => Self::Flag;
    Table => Self::Table;
    Duration => |time| Self::Text(format_duration(time));
    IpNet => |net: IpNet| Self::Text(match net.prefix_len() == net.max_prefix_len() {
        true => net.addr().to_string(),
        false => net.to_string(),
    });
}

impl Value {
    pub fn list(items: impl IntoIterator<Item = impl Into<Self>>) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }

    /// One item needs no brackets.
    pub fn one_or_list(items: impl IntoIterator<Item = impl Into<Self>>) -> Self {
        match Self::list(items) {
            Self::List(mut items) if items.len() == 1 => items.remove(0),
            list => list,
        }
    }

    fn size(&self) -> usize {
        match self {
            Self::Text(text) | Self::Regex(text) => text.len() + 4,
            Self::List(items) => items.iter().map(Self::size).sum(),
            Self::Table(table) => table.size(),
            Self::Number(_) | Self::Flag(_) => 8,
        }
    }

    fn has_variable(&self) -> bool {
        match self {
            Self::Text(text) | Self::Regex(text) => has_variable(text),
            Self::List(items) => items.iter().any(Self::has_variable),
            Self::Table(table) => table.0.iter().any(|(_, value)| value.has_variable()),
            Self::Number(_) | Self::Flag(_) => false,
        }
    }
}

impl Table {
    pub fn of(key: &str, value: impl Into<Value>) -> Self {
        Self(vec![(key.into(), value.into())])
    }

    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        match self.get_mut(key) {
            Some(old) => *old = value.into(),
            None => self.0.push((key.into(), value.into())),
        }
    }

    pub fn set_some(&mut self, key: &str, value: Option<impl Into<Value>>) {
        if let Some(value) = value {
            self.set(key, value);
        }
    }

    /// Leaves out what is evenkeel's default.
    pub fn set_unless<T: Into<Value> + PartialEq>(&mut self, key: &str, value: T, default: T) {
        self.set_some(key, Some(value).filter(|value| *value != default));
    }

    pub fn with(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.set(key, value);
        self
    }

    /// About as many bytes as it is written in.
    pub fn size(&self) -> usize {
        self.0
            .iter()
            .map(|(key, value)| key.len() + 4 + value.size())
            .sum()
    }

    fn get_mut(&mut self, key: &str) -> Option<&mut Value> {
        let found = self.0.iter_mut().find(|(known, _)| known == key);
        found.map(|(_, value)| value)
    }

    pub fn get(&self, key: &str) -> Option<&Value> {
        self.0
            .iter()
            .find(|(known, _)| known == key)
            .map(|(_, value)| value)
    }
}

/// `[listeners.NAME]` or `[pools.NAME]`.
pub struct Named {
    pub name: String,
    pub keys: Table,
    pub is_commented_out: bool,
}

#[derive(Default)]
pub struct Document {
    pub top: Table,
    pub listeners: Vec<Named>,
    pub pools: Vec<Named>,
}

enum Variables {
    None,
    Named,
    /// Stand-in values, with the count of those given so far.
    Samples(Cell<u16>),
}

impl Document {
    pub fn to_toml(&self) -> String {
        let named = self
            .listeners
            .iter()
            .chain(&self.pools)
            .map(|named| &named.keys);
        let mut keys = named.chain([&self.top]).flat_map(|table| &table.0);
        match keys.any(|(_, value)| value.has_variable()) {
            true => format!("expand_env = true\n{}", self.write(&Variables::Named)),
            false => self.write(&Variables::None),
        }
    }

    /// The same file with stand-ins for its variables, so that it can be checked anywhere.
    pub fn to_sample(&self) -> String {
        self.write(&Variables::Samples(Cell::new(0)))
    }

    fn write(&self, variables: &Variables) -> String {
        let mut out = variables.lines("", &self.top);
        for (kind, all) in [("listeners", &self.listeners), ("pools", &self.pools)] {
            for named in all {
                let header = format!("{kind}.{}", key(&named.name));
                let mut keys = named.keys.clone();
                let check = keys.0.pop_if(|(key, value)| {
                    key == "check" && matches!(value, Value::Table(table) if table.0.len() > 1)
                });
                let mut text = format!("[{header}]\n{}", variables.lines("", &keys));
                if let Some((_, Value::Table(check))) = check {
                    text += &format!("\n[{header}.check]\n{}", variables.lines("", &check));
                }
                if named.is_commented_out {
                    text = text.lines().flat_map(|line| ["# ", line, "\n"]).collect();
                }
                out.extend([if out.is_empty() { "" } else { "\n" }, &text]);
            }
        }
        out
    }
}

impl Variables {
    /// A table of one key, or one too long for a line, is written with dotted keys.
    fn lines(&self, prefix: &str, table: &Table) -> String {
        let mut out = String::new();
        for (name, value) in &table.0 {
            let (name, inline) = (format!("{prefix}{}", key(name)), self.inline(value));
            let is_long = name.len() + inline.len() + 3 > WIDTH;
            let is_table = |item: &Value| matches!(item, Value::Table(_));
            match value {
                Value::Table(inner) if inner.0.len() == 1 || is_long => {
                    out += &self.lines(&format!("{name}."), inner);
                }
                Value::List(items) if is_long || items.len() > 1 && items.iter().any(is_table) => {
                    let items = items
                        .iter()
                        .map(|item| format!("  {},\n", self.inline(item)));
                    out += &format!("{name} = [\n{}]\n", String::from_iter(items));
                }
                _ => out += &format!("{name} = {inline}\n"),
            }
        }
        out
    }

    fn inline(&self, value: &Value) -> String {
        match value {
            Value::Text(text) => TomlStringBuilder::new(&self.text(text))
                .as_basic()
                .to_toml_value(),
            Value::Regex(text) => {
                let text = self.text(text);
                let builder = TomlStringBuilder::new(&text);
                builder
                    .as_literal()
                    .unwrap_or(builder.as_basic())
                    .to_toml_value()
            }
            Value::Number(number) => number.to_string(),
            Value::Flag(flag) => flag.to_string(),
            Value::List(items) => {
                format!(
                    "[{}]",
                    Vec::from_iter(items.iter().map(|item| self.inline(item))).join(", ")
                )
            }
            Value::Table(table) if table.0.is_empty() => "{}".into(),
            Value::Table(table) => {
                let pair =
                    |(name, value): &(String, _)| format!("{} = {}", key(name), self.inline(value));
                format!(
                    "{{ {} }}",
                    Vec::from_iter(table.0.iter().map(pair)).join(", ")
                )
            }
        }
    }

    fn text(&self, text: &str) -> String {
        match self {
            Self::None => text.into(),
            Self::Named => expand(&text.replace("${", "$${"), |name, _, _| {
                format!("${{{name}}}")
            }),
            Self::Samples(count) => expand(text, |variable, before, after| {
                let count = count.replace((count.get() + 1) % 10_000);
                let ip = format!("127.9.{}.{}", count / 200, count % 200 + 1);
                match variable.split_once(":-") {
                    Some((_, default)) => default.into(),
                    None if before.ends_with(':') => (50_000 + count).to_string(),
                    None if before.is_empty() && after.is_empty() => format!("{ip}:1"),
                    None if before.is_empty() && after.starts_with(':') => ip,
                    None => format!("v{count}"),
                }
            }),
        }
    }
}

fn key(name: &str) -> String {
    let key = TomlKeyBuilder::new(name);
    key.as_unquoted().unwrap_or(key.as_basic()).to_toml_key()
}

/// `text` has no control characters.
pub fn comment(text: &str) -> String {
    let (mut out, mut column) = (String::from("#"), 1);
    for word in text.split(' ') {
        if column + 1 + word.len() > WIDTH {
            out += "\n#  ";
            column = 3;
        }
        out.extend([" ", word]);
        column += 1 + word.len();
    }
    out + "\n"
}
