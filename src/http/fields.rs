//! A header or trailer section: the bytes as they were received, and an index of the fields.
//!
//! An edit changes the index and appends bytes, so the other fields keep their order and spelling.

use std::collections::HashSet;

use super::names::{Name, Names};

/// In one section, whatever the version or the direction.
pub const MAX_FIELDS: usize = 1000;

/// Room for the fields that a proxy adds.
const SPARE_BYTES: usize = 192;
const SPARE_FIELDS: usize = 6;

/// A range of a section's bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    /// Where `part` lies in `whole`, of which it must be a slice.
    pub fn within(whole: &[u8], part: &[u8]) -> Self {
        let start = (part.as_ptr().addr() - whole.as_ptr().addr()) as u32;
        let end = start + part.len() as u32;
        Self { start, end }
    }
}

#[derive(Clone, Copy, Debug)]
struct Field {
    known: Name,
    name: Span,
    value: Span,
}

/// No value holds CR, LF or NUL.
#[derive(Clone, Debug, Default)]
pub struct Fields {
    bytes: Vec<u8>,
    index: Vec<Field>,
    /// No name outside this set is in `index`, so most look-ups need no search.
    present: Names,
}

impl Fields {
    pub fn with_capacity(bytes: usize, fields: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(bytes + SPARE_BYTES),
            index: Vec::with_capacity(fields + SPARE_FIELDS),
            present: Names::default(),
        }
    }

    /// `headers` are what httparse found in `section`.
    pub(super) fn parsed(section: &[u8], headers: &[httparse::Header<'_>]) -> Self {
        let mut fields = Self::with_capacity(section.len(), headers.len());
        fields.bytes.extend_from_slice(section);
        for header in headers {
            let name = header.name.as_bytes();
            let (name_at, value) = (Span::within(section, name), header.value);
            fields.add(Name::of(name), name_at, Span::within(section, value));
        }
        fields
    }

    /// Replaces the line breaks of folded values by spaces (RFC 9112, 5.2).
    pub(super) fn unfold(&mut self) {
        for place in 0..self.index.len() {
            let value = self.slice(self.index[place].value);
            if memchr::memchr(b'\n', value).is_some() {
                let lines = value.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
                let lines: Vec<_> = lines.filter(|line| !line.is_empty()).collect();
                self.index[place].value = self.store(&lines.join(&b' '));
            }
        }
    }

    pub(super) fn slice(&self, span: Span) -> &[u8] {
        &self.bytes[span.start as usize..span.end as usize]
    }

    /// Control bytes become spaces, so that no text can end a line and start another field.
    pub(super) fn store(&mut self, text: &[u8]) -> Span {
        let start = self.bytes.len() as u32;
        let printable = |&byte: &u8| match byte.is_ascii_control() && byte != b'\t' {
            true => b' ',
            false => byte,
        };
        self.bytes.extend(text.iter().map(printable));
        let end = self.bytes.len() as u32;
        Span { start, end }
    }

    fn add(&mut self, known: Name, name: Span, value: Span) {
        self.present = self.present.with(known);
        self.index.push(Field { known, name, value });
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    /// Names and values, in order.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        (self.index.iter()).map(|field| (self.slice(field.name), self.slice(field.value)))
    }

    pub(super) fn spans(&self, name: Name) -> impl DoubleEndedIterator<Item = Span> {
        let index: &[_] = match self.present.contains(name) {
            true => &self.index,
            false => &[],
        };
        let named = index.iter().filter(move |field| field.known == name);
        named.map(|field| field.value)
    }

    pub fn all(&self, name: Name) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.spans(name).map(|span| self.slice(span))
    }

    pub fn get(&self, name: Name) -> Option<&[u8]> {
        self.all(name).next()
    }

    pub fn has(&self, name: Name) -> bool {
        self.spans(name).next().is_some()
    }

    /// The first value of a field that has no [`Name`].
    pub fn find(&self, name: &str) -> Option<&[u8]> {
        let mut fields = self.iter();
        let found = fields.find(|field| field.0.eq_ignore_ascii_case(name.as_bytes()));
        found.map(|field| field.1)
    }

    /// The members of a comma-separated list, over all its lines.
    pub fn items(&self, name: Name) -> impl Iterator<Item = &[u8]> {
        self.all(name).flat_map(items)
    }

    pub fn lists(&self, name: Name, item: &str) -> bool {
        (self.items(name)).any(|other| other.eq_ignore_ascii_case(item.as_bytes()))
    }

    pub fn cookie(&self, name: &str) -> Option<&[u8]> {
        let lines = self.all(Name::Cookie);
        let mut pairs = lines.flat_map(|line| line.split(|&byte| byte == b';'));
        pairs.find_map(|pair| (pair.trim_ascii().strip_prefix(name.as_bytes()))?.strip_prefix(b"="))
    }

    pub fn is_grpc(&self) -> bool {
        (self.get(Name::ContentType)).is_some_and(|kind| kind.starts_with(b"application/grpc"))
    }

    pub fn push(&mut self, name: Name, value: &[u8]) {
        let value = self.store(value);
        self.push_span(name, value);
    }

    pub(super) fn push_span(&mut self, name: Name, value: Span) {
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(name.text().as_bytes());
        let end = self.bytes.len() as u32;
        self.add(name, Span { start, end }, value);
    }

    /// `name` is a token in lower case. HTTP/1 peers get it in title case, as some expect.
    pub fn push_named(&mut self, name: &str, value: &[u8]) {
        let (span, value) = (self.store(name.as_bytes()), self.store(value));
        let mut starts_word = true;
        for byte in &mut self.bytes[span.start as usize..span.end as usize] {
            if starts_word {
                byte.make_ascii_uppercase();
            }
            starts_word = *byte == b'-';
        }
        self.add(Name::of(name.as_bytes()), span, value);
    }

    /// Leaves one field of this name, in the place of the first.
    pub fn set(&mut self, name: &str, value: &[u8]) {
        let named = |other: &[u8]| other.eq_ignore_ascii_case(name.as_bytes());
        let Some(first) = self.iter().position(|field| named(field.0)) else {
            return self.push_named(name, value);
        };
        self.index[first].value = self.store(value);
        let mut is_first = true;
        self.retain(|other| !named(other) || std::mem::take(&mut is_first));
    }

    /// Gives each field of this name the value that `change` makes of its own, if any.
    pub fn rewrite(&mut self, name: &str, change: impl Fn(&[u8]) -> Option<Vec<u8>>) {
        for place in 0..self.index.len() {
            let field = self.index[place];
            if self.slice(field.name).eq_ignore_ascii_case(name.as_bytes())
                && let Some(value) = change(self.slice(field.value))
            {
                self.index[place].value = self.store(value.trim_ascii());
            }
        }
    }

    /// Adds to a list, and leaves it on one line, as some servers read only the first.
    pub fn extend_list(&mut self, name: Name, last: &[u8]) {
        if self.has(name) {
            let all: Vec<_> = self.all(name).chain([last]).collect();
            self.set(name.text(), &all.join(&b", "[..]));
        } else {
            self.push(name, last);
        }
    }

    pub fn remove(&mut self, names: impl Into<Names>) {
        let names = names.into();
        if self.present.overlaps(names) {
            self.index.retain(|field| !names.contains(field.known));
            self.present = self.present.without(names);
        }
    }

    /// Keeps the fields whose names `keep` accepts.
    pub fn retain(&mut self, mut keep: impl FnMut(&[u8]) -> bool) {
        let mut index = std::mem::take(&mut self.index);
        index.retain(|field| keep(self.slice(field.name)));
        self.index = index;
    }

    /// Removes the fields that concern only one connection (RFC 9110, 7.6.1).
    pub(super) fn remove_hop_by_hop(&mut self) {
        if !self.present.overlaps(Names::HOP_BY_HOP) {
            return;
        }
        let names_a_field = |item: &&[u8]| {
            !Names::HOP_BY_HOP.with(Name::Host).contains(Name::of(item))
                && !item.eq_ignore_ascii_case(b"close")
        };
        if self.items(Name::Connection).any(|it| names_a_field(&it)) {
            let named = self.items(Name::Connection).filter(names_a_field);
            let named: HashSet<_> = named.map(<[u8]>::to_ascii_lowercase).collect();
            self.retain(|name| !named.contains(&name.to_ascii_lowercase()));
        }
        self.remove(Names::HOP_BY_HOP);
    }

    /// Makes it a trailer section, which may not frame or route a message (RFC 9110, 6.5.1).
    pub(super) fn into_trailers(mut self) -> Option<Box<Self>> {
        self.remove_hop_by_hop();
        self.remove(Names::of(&[Name::ContentLength, Name::Host]));
        (self.len() > 0).then(|| Box::new(self))
    }
}

pub(super) fn items(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii)
}
