//! Walks the parsed document beside the table of keys, and records errors against its values.

use std::{fmt::Display, ops::Range, path::PathBuf};

use regex::Regex;
use toml::de::{DeTable, DeValue};

use super::{
    hints,
    reader::{Node, Reader},
};
use crate::config::{
    error::MAX_PROBLEMS,
    shape::{Absent, Keys, Shape},
};

/// A type that one value of the file can be read as. `None` means an error was recorded.
pub trait Read: Sized {
    fn read(value: Value) -> Option<Self>;
}

#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub(super) reader: &'a Reader<'a>,
    pub(super) node: &'a Node<'a>,
    pub shape: &'static Shape,
}

#[derive(Clone, Copy)]
pub struct Table<'a> {
    value: Value<'a>,
    /// `None` for a table that is absent, and so holds only defaults.
    entries: Option<&'a DeTable<'a>>,
    keys: Keys,
}

impl<'a> Value<'a> {
    pub fn root_of(reader: &'a Reader<'a>) -> Self {
        Self {
            reader,
            node: reader.root,
            shape: reader.shape,
        }
    }

    pub fn raw(self) -> &'a DeValue<'a> {
        self.node.get_ref()
    }

    /// The whole document.
    pub fn root(self) -> Self {
        Self::root_of(self.reader)
    }

    pub fn text(self) -> Option<&'a str> {
        self.raw().as_str().or_else(|| match self.number() {
            Some(number) => {
                self.mismatch("a string", format_args!("put it in quotes: \"{number}\""))
            }
            None => self.mismatch("a string", "write one value in quotes"),
        })
    }

    /// Parses a string, without the spaces around it.
    pub fn parse<T>(self, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        self.check(parse(self.text()?.trim()))
    }

    /// A number as it was written.
    pub fn number(self) -> Option<String> {
        match self.raw() {
            DeValue::Integer(number) => Some(number.to_string()),
            DeValue::Float(number) => Some(number.to_string()),
            _ => None,
        }
    }

    pub fn regex(self, ignore_case: bool) -> Option<Regex> {
        let built = self.reader.regex(self.text()?, ignore_case);
        self.check(built.map_err(|error| hints::bad_regex(&error)))
    }

    /// The file that `text` names, from the folder of the configuration.
    pub fn file(self, text: &str) -> PathBuf {
        let path: PathBuf = self.reader.folder.join(text).components().collect();
        let mut paths = self.reader.paths.borrow_mut();
        paths.entry(path.clone()).or_insert(self.span());
        path
    }

    pub fn read<T: Read>(self) -> Option<T> {
        T::read(self)
    }

    /// Records an error, as `"cause; fix"`. It is only worded if it will be shown.
    pub fn fail_with(self, at_key: bool, message: impl FnOnce() -> String) {
        self.reader.fail(self.node, at_key, message);
    }

    pub fn fail(self, message: impl Display) {
        self.fail_with(false, || message.to_string());
    }

    /// Records a warning, as `"cause; fix"`.
    pub fn warn(self, message: impl Display) {
        self.reader.warn(self.node, message);
    }

    pub fn span(self) -> Range<usize> {
        self.node.span()
    }

    /// The entries of any table, for a walk that needs no shapes.
    pub fn children(self) -> impl Iterator<Item = (&'a str, Self)> {
        let entries = self.raw().as_table().into_iter().flatten();
        entries.map(move |(name, node)| (&**name.get_ref(), Self { node, ..self }))
    }

    pub fn check<T>(self, result: Result<T, String>) -> Option<T> {
        result.map_err(|message| self.fail(message)).ok()
    }

    /// Records that the value is of the wrong type.
    pub fn mismatch<T>(self, wanted: &str, fix: impl Display) -> Option<T> {
        let found = match self.raw() {
            DeValue::String(_) => "a string",
            DeValue::Integer(_) => "a number",
            DeValue::Float(_) => "a decimal number",
            DeValue::Boolean(true) => "`true`",
            DeValue::Boolean(false) => "`false`",
            DeValue::Datetime(_) => "a date or time",
            DeValue::Array(_) => "a list",
            DeValue::Table(_) => "a table",
        };
        self.fail(format_args!("expected {wanted}, found {found}; {fix}"));
        None
    }

    /// The items of a list, or the value itself as a list of one.
    pub fn items(self) -> impl ExactSizeIterator<Item = Self> {
        let shape = self.shape.item();
        let nodes = match self.raw() {
            DeValue::Array(items) => items.as_ref(),
            _ => std::slice::from_ref(self.node),
        };
        nodes.iter().map(move |node| Self {
            node,
            shape,
            ..self
        })
    }

    /// The entries of a table whose keys the user names, in the file's order.
    pub fn entries(self) -> Vec<(&'a str, Self)> {
        let (Shape::Named(shape), DeValue::Table(entries)) = (self.shape, self.raw()) else {
            let example = match self.shape {
                Shape::Named(Shape::Table(_, example)) => example,
                _ => r#"{ Name = "value" }"#,
            };
            return self
                .mismatch("a table of names", format_args!("write {example}"))
                .unwrap_or_default();
        };
        let entries = entries.iter().map(|(name, node)| {
            (
                &**name.get_ref(),
                Self {
                    node,
                    shape,
                    ..self
                },
            )
        });
        let mut entries: Vec<_> = entries.collect();
        entries.sort_by_key(|(_, value)| value.node.span().start);
        entries
    }

    /// A table of this shape that holds only defaults.
    pub fn as_empty_table(self) -> Table<'a> {
        Table {
            value: self,
            entries: None,
            keys: self.shape.as_table().0,
        }
    }

    /// The value as a table, with its unknown and missing keys reported.
    pub fn table(self) -> Option<Table<'a>> {
        let (keys, example) = self.shape.as_table();
        let Some(entries) = self.raw().as_table() else {
            return match self.raw() {
                DeValue::Boolean(false) => self.mismatch(
                    "a table",
                    format_args!("remove the key, or write {example}"),
                ),
                _ => self.mismatch("a table", format_args!("write {example}")),
            };
        };
        let table = Table {
            value: self,
            entries: Some(entries),
            keys,
        };
        for (name, node) in table.unknown() {
            Self { node, ..self }
                .fail_with(true, || hints::unknown_key(name, keys, self.reader.shape));
        }
        for key in keys.iter().filter(|key| key.absent == Absent::Required) {
            table.require(key.name, || hints::missing_key(key, example));
        }
        Some(table)
    }
}

impl<'a> Table<'a> {
    pub fn value(self, name: &str) -> Option<Value<'a>> {
        let node = self.entries?.get(name)?;
        let key = self.keys.get(name)?;
        Some(Value {
            node,
            shape: &key.shape,
            ..self.value
        })
    }

    pub fn has(self, name: &str) -> bool {
        self.value(name).is_some()
    }

    pub fn get<T: Read>(self, name: &str) -> Option<T> {
        self.value(name)?.read()
    }

    pub fn parse<T>(self, name: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        self.value(name)?.parse(parse)
    }

    pub fn items(self, name: &str) -> impl Iterator<Item = Value<'a>> {
        self.value(name).into_iter().flat_map(Value::items)
    }

    pub fn table(self, name: &str) -> Option<Self> {
        self.value(name)?.table()
    }

    /// A table that may be left out, in which case it reads as empty.
    pub fn section(self, name: &str) -> Self {
        self.table(name).unwrap_or(Self {
            entries: None,
            keys: self
                .keys
                .get(name)
                .map_or(self.keys, |key| key.shape.as_table().0),
            ..self
        })
    }

    /// The same table with other values.
    pub fn with(self, entries: &'a DeTable<'a>) -> Self {
        Self {
            entries: Some(entries),
            ..self
        }
    }

    /// The items of `name` that `parse` accepts.
    pub fn parse_items<T>(self, name: &str, parse: impl Fn(&str) -> Result<T, String>) -> Vec<T> {
        self.items(name)
            .filter_map(|item| item.parse(&parse))
            .collect()
    }

    pub fn fail(self, message: impl Display) {
        self.value.fail(message);
    }

    pub fn root(self) -> Value<'a> {
        self.value.root()
    }

    pub fn warn(self, message: impl Display) {
        self.value.warn(message);
    }

    /// Records a warning against the value of `name`, if there is one.
    pub fn warn_at(self, name: &str, message: impl Display) {
        if let Some(value) = self.value(name) {
            value.warn(message);
        }
    }

    /// Records an error against the value of `name`, if there is one.
    pub fn fail_at(self, name: &str, message: impl Display) {
        if let Some(value) = self.value(name) {
            value.fail(message);
        }
    }

    /// Records an error against the key `name`, if it is there.
    pub fn refuse(self, name: &str, message: impl Display) {
        if let Some(value) = self.value(name) {
            value.fail_with(true, || message.to_string());
        }
    }

    /// Whether the value of `name` has an error, so that its default stands in for it.
    pub fn has_failed(self, name: &str) -> bool {
        self.value(name)
            .is_some_and(|value| value.reader.has_failed(value.node))
    }

    pub fn refuse_empty(self, name: &str) {
        if self.items(name).next().is_none() {
            self.fail_at(name, "the list is empty; give at least one value");
        }
    }

    /// Refuses all but the first of these keys that is present.
    pub fn at_most_one(self, names: &[&str]) {
        let mut present = names.iter().filter(|name| self.has(name));
        if let Some(first) = present.next() {
            for name in present {
                self.refuse(
                    name,
                    format_args!("this cannot go with `{first}`; keep one of them"),
                );
            }
        }
    }

    /// Reports a missing key, unless it is there misspelled, which is reported already.
    pub fn require(self, name: &str, message: impl FnOnce() -> String) {
        if !self.has(name) {
            let mut unknown = self.unknown().take(MAX_PROBLEMS);
            if !unknown.any(|(found, _)| hints::meant(found, self.keys) == Some(name)) {
                self.value.fail_with(false, message);
            }
        }
    }

    /// Whether the whole file has shown no error so far.
    pub fn is_sound(self) -> bool {
        self.value.reader.is_sound()
    }

    fn unknown(self) -> impl Iterator<Item = (&'a str, &'a Node<'a>)> {
        let entries = self.entries.into_iter().flatten();
        entries
            .map(|(name, node)| (&**name.get_ref(), node))
            .filter(move |(name, _)| self.keys.get(name).is_none())
    }
}
