//! One reading of a parsed document, and the errors and warnings found in it.

use std::{
    cell::RefCell,
    collections::{HashMap, hash_map::Entry},
    fmt::Display,
    ops::Range,
    path::{Path, PathBuf},
    ptr,
};

use regex::{Regex, RegexBuilder};
use toml::{Spanned, de::DeValue};
use toml_writer::TomlKeyBuilder;

use crate::config::{
    environment::{Environment, has_variable},
    error::{MAX_PROBLEMS, Place, Problem},
    shape::Shape,
};

pub type Node<'a> = Spanned<DeValue<'a>>;

/// No key lies deeper than a header's name in a route.
const MAX_DEPTH: usize = 8;

pub struct Reader<'a> {
    pub root: &'a Node<'a>,
    pub shape: &'static Shape,
    pub folder: &'a Path,
    pub environment: Environment,
    faults: RefCell<Vec<Fault>>,
    warnings: RefCell<Vec<Fault>>,
    /// Where each file is first named.
    pub paths: RefCell<HashMap<PathBuf, Span>>,
    /// Compiled once however often the file repeats them, by text and by whether case is ignored.
    patterns: RefCell<HashMap<(String, bool), Regex>>,
}

/// It holds no key path: that is looked up for the few values with errors, not built for all.
struct Fault {
    /// The node's address, which only serves to find it again.
    node: usize,
    at_key: bool,
    message: String,
}

impl<'a> Reader<'a> {
    pub fn new(root: &'a Node<'a>, shape: &'static Shape, folder: &'a Path) -> Self {
        Self {
            root,
            shape,
            folder,
            environment: Environment::default(),
            faults: RefCell::default(),
            warnings: RefCell::default(),
            paths: RefCell::default(),
            patterns: RefCell::default(),
        }
    }

    /// Records an error, as `"cause; fix"`. It is only worded if it may be shown.
    pub fn fail(&self, node: &Node, at_key: bool, message: impl FnOnce() -> String) {
        let mut faults = self.faults.borrow_mut();
        // A table can lack several keys, but one error is enough for any other value.
        let is_table = node.get_ref().is_table();
        let mut earlier = faults.iter().filter(|fault| fault.node == address(node));
        if faults.len() > MAX_PROBLEMS || earlier.clone().any(|fault| fault.at_key || !is_table) {
            return;
        }
        let message = self.word(node, at_key, &message());
        if !earlier.any(|fault| fault.message == message) {
            faults.push(Fault {
                node: address(node),
                at_key,
                message,
            });
        }
    }

    /// Records a warning, unless the value has one.
    pub fn warn(&self, node: &Node, message: impl Display) {
        let mut warnings = self.warnings.borrow_mut();
        if warnings.len() <= MAX_PROBLEMS && !warnings.iter().any(|it| it.node == address(node)) {
            warnings.push(Fault {
                node: address(node),
                at_key: false,
                message: self.word(node, false, &message.to_string()),
            });
        }
    }

    /// Whether it is a string with a `${NAME}` that only `expand_env` would fill in.
    pub fn is_unfilled(&self, node: &Node) -> bool {
        !self.environment.is_on() && node.get_ref().as_str().is_some_and(has_variable)
    }

    /// Hides what the environment put into a message, or names the key that would have.
    fn word(&self, node: &Node, at_key: bool, message: &str) -> String {
        match self.is_unfilled(node) && !at_key {
            true => format!(
                "{}, or set expand_env = true at the top of the file to fill in environment variables",
                message.trim_end_matches('?')
            ),
            false => (self.environment).hide_in_message(node.span().start, message),
        }
    }

    pub fn has_failed(&self, node: &Node) -> bool {
        self.faults
            .borrow()
            .iter()
            .any(|fault| fault.node == address(node))
    }

    pub fn is_sound(&self) -> bool {
        self.faults.borrow().is_empty()
    }

    pub fn regex(&self, text: &str, ignore_case: bool) -> Result<Regex, regex::Error> {
        Ok(
            match self.patterns.borrow_mut().entry((text.into(), ignore_case)) {
                Entry::Occupied(known) => known.get().clone(),
                Entry::Vacant(slot) => slot
                    .insert(
                        RegexBuilder::new(text)
                            .case_insensitive(ignore_case)
                            .build()?,
                    )
                    .clone(),
            },
        )
    }

    pub fn errors(&self, text: &str, file: &str) -> Vec<Problem> {
        self.locate(&self.faults.borrow(), text, file)
    }

    pub fn warnings(&self, text: &str, file: &str) -> Vec<Problem> {
        self.locate(&self.warnings.borrow(), text, file)
    }

    fn locate(&self, faults: &[Fault], text: &str, file: &str) -> Vec<Problem> {
        let locate = |fault: &Fault| {
            let (path, key, value) = find(self.root, fault.node, MAX_DEPTH).unwrap_or_default();
            let span = key.filter(|_| fault.at_key).unwrap_or(value);
            let path = path.strip_prefix('.').unwrap_or(&path);
            Problem::new(path, &fault.message, Some(Place::new(file, text, span)))
        };
        faults.iter().map(locate).collect()
    }
}

fn address(node: &Node) -> usize {
    ptr::from_ref(node).addr()
}

type Span = Range<usize>;

/// The path from `node` to `target`, and the spans of the target's key and value.
fn find(node: &Node, target: usize, depth: usize) -> Option<(String, Option<Span>, Span)> {
    if address(node) == target {
        return Some((String::new(), None, node.span()));
    }
    let depth = depth.checked_sub(1)?;
    match node.get_ref() {
        DeValue::Array(items) => items.iter().enumerate().find_map(|(index, item)| {
            let (path, key, value) = find(item, target, depth)?;
            Some((format!("[{index}]{path}"), key, value))
        }),
        DeValue::Table(entries) => entries.iter().find_map(|(name, item)| {
            let (path, key, value) = find(item, target, depth)?;
            let key = if path.is_empty() {
                Some(name.span())
            } else {
                key
            };
            let name = match TomlKeyBuilder::new(name.get_ref()).as_unquoted() {
                Some(_) => name.get_ref().to_string(),
                None => serde_json::Value::from(&**name.get_ref()).to_string(),
            };
            Some((format!(".{name}{path}"), key, value))
        }),
        _ => None,
    }
}
