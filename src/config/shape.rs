//! What a key's value may look like. The reader and the schema both follow this.

#[derive(Debug)]
pub enum Shape {
    Flag,
    Text,
    Word(&'static [&'static str]),
    /// A whole number between these, inclusive.
    Count(u32, u32),
    /// Above 0 and at most 100.
    Percent,
    /// A duration of at least this many milliseconds, and at most a year.
    Time(u64),
    /// A number of bytes between these, inclusive.
    Size(u64, u64),
    Status,
    /// A list, or one bare value.
    List(&'static Shape),
    /// A table whose keys the user names.
    Named(&'static Shape),
    /// A table, with an example of it for errors.
    Table(Keys, &'static str),
    TextOr(&'static Shape),
    /// One value with several forms, of which the first is a table.
    AnyOf(&'static [Shape]),
}

pub const TEXTS: Shape = Shape::List(&Shape::Text);
pub const STATUSES: Shape = Shape::List(&Shape::Status);
pub const LIMIT: Shape = Shape::Count(1, u32::MAX);

#[derive(Debug)]
pub struct Key {
    pub name: &'static str,
    pub shape: Shape,
    pub absent: Absent,
    pub about: &'static str,
}

/// What it means to leave a key out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Absent {
    /// This literal applies, which is both TOML and JSON.
    Default(&'static str),
    /// The setting is off, or the list is empty.
    Unset,
    /// The value follows from other keys or from the host.
    Computed,
    Required,
}

/// The keys of one table, which several structs may share between them.
#[derive(Clone, Copy, Debug)]
pub struct Keys(pub &'static [&'static [Key]]);

impl Keys {
    pub fn iter(self) -> impl Iterator<Item = &'static Key> + Clone {
        self.0.iter().copied().flatten()
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> + Clone {
        self.iter().map(|key| key.name)
    }

    pub fn get(self, name: &str) -> Option<&'static Key> {
        self.iter().find(|key| key.name == name)
    }
}

impl Shape {
    /// The shape of a list's items, or of a value that is no list.
    pub fn item(&self) -> &Self {
        match self {
            Self::List(item) => item,
            other => other,
        }
    }

    /// The keys and the example of a table. Anything else has none.
    pub fn as_table(&self) -> (Keys, &'static str) {
        match *self {
            Self::Table(keys, example) => (keys, example),
            Self::TextOr(other) | Self::AnyOf([other, ..]) => other.as_table(),
            _ => (Keys(&[]), "{}"),
        }
    }
}
