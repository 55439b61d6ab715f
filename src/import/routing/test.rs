//! One test of one part of a request.

use ipnet::IpNet;
use regex_syntax::{ParserBuilder, hir::Hir};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    /// Or SNI. In lower case, with no port.
    Host,
    Path,
    Source,
    Method,
    /// By its name in lower case.
    Header(String),
    Cookie(String),
    Query(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Exact,
    Prefix,
    Suffix,
    Contains,
    /// The text, alone or with a slash and more after it.
    Segments,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Pattern {
    Present,
    /// Any of the values.
    Text {
        kind: Kind,
        values: Vec<String>,
        ignores_case: bool,
    },
    Regex(String),
    Networks(Vec<IpNet>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Test {
    pub subject: Subject,
    pub pattern: Pattern,
}

impl Pattern {
    pub fn text(kind: Kind, value: &str) -> Self {
        Self::Text {
            kind,
            values: vec![value.into()],
            ignores_case: false,
        }
    }

    /// Its kind and its value, if it has just one, in which letter case counts.
    pub fn literal(&self) -> Option<(Kind, &str)> {
        match self {
            Self::Text {
                kind,
                values,
                ignores_case: false,
            } if values.len() == 1 => Some((*kind, &values[0])),
            _ => None,
        }
    }

    /// As an expression that searches the value.
    pub fn regex(&self) -> String {
        match self {
            Self::Text { kind, .. } => match kind {
                Kind::Exact => self.between("^", "$"),
                Kind::Prefix => self.between("^", ""),
                Kind::Suffix => self.between("", "$"),
                Kind::Contains => self.between("", ""),
                Kind::Segments => self.between("^", "(/|$)"),
            },
            Self::Regex(regex) => regex.clone(),
            Self::Present | Self::Networks(_) => String::new(),
        }
    }

    /// An expression for its values, with these expressions around them.
    pub fn between(&self, before: &str, after: &str) -> String {
        let Self::Text {
            values,
            ignores_case,
            ..
        } = self
        else {
            return format!("{before}(?:{}){after}", self.regex());
        };
        let flag = if *ignores_case { "(?i)" } else { "" };
        let any = Vec::from_iter(values.iter().map(|value| escape(value))).join("|");
        match values.len() == 1 || before.is_empty() && after.is_empty() {
            true => format!("{flag}{before}{any}{after}"),
            false => format!("{flag}{before}({any}){after}"),
        }
    }

    /// As an expression that must match the whole value.
    pub fn whole(&self) -> String {
        let regex = self.regex();
        let is_anchored = matches!(
            self,
            Self::Text {
                kind: Kind::Exact | Kind::Prefix | Kind::Segments,
                ..
            }
        );
        format!("{}(?:{regex}).*$", if is_anchored { "" } else { ".*" })
    }
}

/// Escapes less than the `regex` crate does, which keeps `-` readable.
pub fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for c in text.chars() {
        if r"\.+*?()|[]{}^$".contains(c) {
            escaped.push('\\');
        }
        escaped.push(c);
    }
    escaped
}

/// Parses an expression over bytes.
pub fn parse_regex(regex: &str) -> Result<Hir, String> {
    let mut parser = ParserBuilder::new()
        .unicode(false)
        .utf8(false)
        .nest_limit(50)
        .build();
    (parser.parse(regex)).map_err(|_| "evenkeel's regular expressions lack this syntax".into())
}
