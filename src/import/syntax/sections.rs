//! Lines to sections, each with the lines that it inherits from `defaults`.

use std::{cell::Cell, collections::HashMap, time::Duration};

use super::{units::duration, variables::has_variable};
use crate::import::{
    budget::Budget,
    report::{Level, Report},
};

const SECTIONS: [&str; 19] = [
    "global",
    "defaults",
    "frontend",
    "backend",
    "listen",
    "resolvers",
    "userlist",
    "peers",
    "mailers",
    "cache",
    "program",
    "ring",
    "http-errors",
    "fcgi-app",
    "log-forward",
    "log-profile",
    "crt-store",
    "traces",
    "acme",
];

pub struct Line<'a> {
    pub number: usize,
    pub words: Vec<&'a str>,
    /// Whether it was translated or reported. The others are reported at the end.
    pub is_handled: Cell<bool>,
    report: &'a Report,
}

/// A line, and the words after its keyword.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub line: &'a Line<'a>,
    pub args: &'a [&'a str],
}

pub struct Section<'a> {
    pub kind: &'a str,
    pub name: &'a str,
    pub header: &'a Line<'a>,
    /// Inherited lines first.
    pub lines: Vec<&'a Line<'a>>,
}

pub struct File<'a> {
    /// The lines of every `global` section.
    pub global: Section<'a>,
    pub sections: Vec<Section<'a>>,
    backends: HashMap<&'a str, usize>,
}

impl<'a> Line<'a> {
    pub fn new(number: usize, words: &'a [String], report: &'a Report) -> Self {
        Self {
            number,
            words: words.iter().map(String::as_str).collect(),
            is_handled: Cell::new(false),
            report,
        }
    }

    /// The words after `keyword`, which may be several words itself.
    pub fn after(&'a self, keyword: &str) -> Option<Entry<'a>> {
        let mut args = &self.words[..];
        for word in keyword.split(' ') {
            args = args.split_first().filter(|(first, _)| **first == word)?.1;
        }
        Some(Entry { line: self, args })
    }

    pub fn report(&self, level: Level, why: impl AsRef<str>) {
        self.is_handled.set(true);
        (self.report).add(level, self.number, &self.words, why.as_ref());
    }
}

impl<'a> Entry<'a> {
    pub fn first(&self) -> &'a str {
        self.args.first().copied().unwrap_or_default()
    }

    pub fn handled(self) -> Self {
        self.line.is_handled.set(true);
        self
    }

    /// The word after `option`.
    pub fn value_of(&self, option: &str) -> Option<&'a str> {
        let pair = self.args.windows(2).find(|pair| pair[0] == option)?;
        Some(pair[1])
    }

    /// Reads a number or a time that only tunes, so that its failure changes no routing.
    pub fn tuning<T>(&self, text: &str, read: fn(&str) -> Result<T, String>) -> Option<T> {
        let value = read(text)
            .map_err(|why| self.line.report(Level::Note, why))
            .ok()?;
        if has_variable(text) {
            self.line
                .report(Level::Note, "the variable's default is used");
        }
        Some(value)
    }
}

impl<'a> Section<'a> {
    /// The lines with this keyword, without counting them as translated.
    pub fn peek(&self, keyword: &str) -> Vec<Entry<'a>> {
        self.lines
            .iter()
            .filter_map(|line| line.after(keyword))
            .collect()
    }

    pub fn all(&self, keyword: &str) -> Vec<Entry<'a>> {
        self.peek(keyword).into_iter().map(Entry::handled).collect()
    }

    /// The line in effect: the last one, unless a `no` line follows it.
    pub fn last(&self, keyword: &str) -> Option<Entry<'a>> {
        let entry = self.all(keyword).pop()?;
        let off = self.all(&format!("no {keyword}")).pop();
        Some(entry).filter(|_| off.is_none_or(|off| off.line.number < entry.line.number))
    }

    pub fn is_http(&self) -> bool {
        self.last("mode").is_some_and(|mode| mode.first() == "http")
    }

    /// `None` also for zero, which means no limit.
    pub fn timeout(&self, name: &str) -> Option<Duration> {
        let old = match name {
            "client" => "clitimeout",
            "server" => "srvtimeout",
            "connect" => "contimeout",
            _ => "",
        };
        let entry = self
            .last(&format!("timeout {name}"))
            .or_else(|| self.last(old))?;
        entry
            .tuning(entry.first(), duration)
            .filter(|time| !time.is_zero())
    }

    pub fn has_servers(&self) -> bool {
        self.lines
            .iter()
            .any(|line| matches!(line.words[0], "server" | "server-template"))
    }

    pub fn is_disabled(&self) -> bool {
        let mut switches = self
            .lines
            .iter()
            .filter(|line| matches!(line.words[0], "disabled" | "enabled"));
        switches
            .next_back()
            .is_some_and(|line| line.words[0] == "disabled")
    }

    pub fn is_own(&self, line: &Line) -> bool {
        line.number > self.header.number
    }
}

impl<'a> File<'a> {
    pub fn new(lines: &'a [Line<'a>], budget: &Budget) -> Result<Self, (usize, String)> {
        const NO_SECTION: &str =
            "an HAProxy file starts with a section, such as `global`, `defaults` or `frontend`";
        let mut file = Self {
            global: Section {
                kind: "global",
                name: "",
                header: lines.first().ok_or((1, NO_SECTION.into()))?,
                lines: Vec::new(),
            },
            sections: Vec::new(),
            backends: HashMap::new(),
        };
        // By name. The latest one is also under "".
        let mut defaults = HashMap::new();
        for line in lines {
            let (kind, fail) = (line.words[0], |why: &str| (line.number, why.to_owned()));
            if !SECTIONS.contains(&kind) {
                let section = file.sections.last_mut().ok_or_else(|| fail(NO_SECTION))?;
                match section.kind {
                    "global" => file.global.lines.push(line),
                    _ => section.lines.push(line),
                }
                continue;
            }
            let is_proxy = matches!(kind, "frontend" | "backend" | "listen");
            let (name, parent) = match line.words[1..] {
                ["from", parent] => ("", Some(parent)),
                [name, "from", parent] => (name, Some(parent)),
                [name, ..] => (name, None),
                [] if is_proxy => return Err(fail("this section needs a name")),
                [] => ("", None),
            };
            let parent = match parent {
                Some(name) => Some(
                    defaults
                        .get(name)
                        .ok_or_else(|| fail("no `defaults` section above has this name"))?,
                ),
                None => defaults.get("").filter(|_| is_proxy),
            };
            let inherited = parent
                .map_or(&[][..], |&at: &usize| &file.sections[at].lines)
                .to_vec();
            budget
                .spend(20 * inherited.len())
                .map_err(|_| fail("too many lines are inherited from `defaults`"))?;
            let at = file.sections.len();
            if kind == "defaults" {
                defaults.extend([("", at), (name, at)]);
            } else if matches!(kind, "backend" | "listen")
                && file.backends.insert(name, at).is_some()
            {
                return Err(fail("an earlier backend has this name"));
            }
            file.sections.push(Section {
                kind,
                name,
                header: line,
                lines: inherited,
            });
        }
        Ok(file)
    }

    pub fn backend(&self, name: &str) -> Option<&Section<'a>> {
        self.backends.get(name).map(|&at| &self.sections[at])
    }

    pub fn of_kinds(&self, kinds: &[&str]) -> impl Iterator<Item = &Section<'a>> {
        self.sections
            .iter()
            .filter(|section| kinds.contains(&section.kind))
    }

    /// `path` under the global `crt-base` or `ca-base`.
    pub fn path(&self, base: &str, path: &str) -> String {
        match self.global.last(base) {
            Some(base) if !path.starts_with('/') => {
                format!("{}/{path}", base.first().trim_end_matches('/'))
            }
            _ => path.into(),
        }
    }
}
