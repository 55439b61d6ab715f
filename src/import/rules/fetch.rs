//! One ACL expression, such as `hdr_end(host) -i .example.test`, and its values.

use regex::Regex;

use crate::import::{
    routing::{Kind, Pattern, parse_regex},
    syntax::{has_variable, number},
};

const METHODS: [&str; 9] = [
    "beg", "end", "sub", "dir", "dom", "reg", "len", "cnt", "str",
];

pub struct Fetch<'a> {
    /// Without `req.` or the method's ending, and with `_` for `.`.
    pub name: String,
    pub argument: &'a str,
    pub converters: &'a str,
    pub method: &'a str,
    ignores_case: bool,
    pub values: &'a [&'a str],
}

impl<'a> Fetch<'a> {
    /// `sample` is the first word, or what the variable that it names was set to.
    pub fn parse(sample: &'a str, mut values: &'a [&'a str]) -> Result<Self, String> {
        let (name, rest) = sample.split_at(sample.find(['(', ',']).unwrap_or(sample.len()));
        let (argument, converters) =
            (rest.strip_prefix('(').and_then(|rest| rest.split_once(')'))).unwrap_or(("", rest));
        let name = name.replace('.', "_");
        let name = name.strip_prefix("req_").unwrap_or(&name);
        let method = METHODS
            .iter()
            .find_map(|&method| Some((name.strip_suffix(method)?.strip_suffix('_')?, method)));
        let (name, mut method) = method.unwrap_or((name, "str"));
        let mut ignores_case = false;
        loop {
            values =
                match values {
                    ["-i", rest @ ..] => {
                        ignores_case = true;
                        rest
                    }
                    ["-m", given, rest @ ..] => {
                        method = if method == "cnt" { method } else { given };
                        rest
                    }
                    ["-f" | "-M", ..] => return Err(
                        "its values are in another file, which is not read; list them in the ACL"
                            .into(),
                    ),
                    ["-n", rest @ ..] | ["-u", _, rest @ ..] => rest,
                    _ => break,
                };
        }
        let values = values.strip_prefix(&["--"]).unwrap_or(values);
        Ok(Self {
            name: name.into(),
            argument,
            converters,
            method,
            ignores_case,
            values,
        })
    }

    pub fn is_host(&self) -> bool {
        matches!(&*self.name, "hdr" | "fhdr") && self.argument.eq_ignore_ascii_case("host")
    }

    /// Whether it names a port, other than beside the same name with none.
    pub fn needs_port(&self) -> bool {
        let is_bare_too = |value: &str| {
            value
                .rsplit_once(':')
                .is_some_and(|(name, _)| self.values.contains(&name))
        };
        let has_port = |value: &&str| match self.method {
            "reg" if !value.contains(")?") && !value.contains("|$") => {
                value.replace("(?:", "(").replace("[^:", "[").contains(':')
            }
            "reg" => value
                .replace("(?:", "(")
                .replace("(:", "(")
                .replace("[^:", "[")
                .contains(':'),
            _ => value.contains(':') && !has_variable(value) && !is_bare_too(value),
        };
        self.is_host() && self.values.iter().any(has_port)
    }

    pub fn is_true(&self, value: bool) -> Result<bool, String> {
        match self.values {
            [] => Ok(value),
            _ => self.holds_for(value.into()),
        }
    }

    pub fn holds_for(&self, value: u32) -> Result<bool, String> {
        let (mut operator, mut holds) = ("eq", false);
        for &word in self.values {
            if ["eq", "ge", "gt", "le", "lt"].contains(&word) {
                operator = word;
                continue;
            }
            let (low, high) = word.split_once([':', '-']).unwrap_or((word, word));
            let low = if low.is_empty() { 0 } else { number(low)? };
            let high = if high.is_empty() {
                u32::MAX
            } else {
                number(high)?
            };
            holds |= match operator {
                "ge" => value >= low,
                "gt" => value > low,
                "le" => value <= low,
                "lt" => value < low,
                _ => (low..=high).contains(&value),
            };
        }
        Ok(holds)
    }

    /// The highest count that a `gt` or `ge` lets pass.
    pub fn limit(&self) -> Option<u32> {
        match self.values {
            ["gt", limit] => number(limit).ok(),
            ["ge", limit] => number(limit).ok()?.checked_sub(1),
            _ => None,
        }
        .filter(|&limit| limit > 0)
    }

    pub fn pattern(&self) -> Result<Pattern, String> {
        let is_lowered = self.converters.contains(",lower");
        let can_match = |value: &&&str| {
            !is_lowered
                || self.ignores_case
                || self.method == "reg"
                || **value == value.to_lowercase()
        };
        let values = Vec::from_iter(
            self.values
                .iter()
                .filter(can_match)
                .map(|&value| value.to_owned()),
        );
        let ignores_case = (self.ignores_case || is_lowered)
            && values
                .iter()
                .any(|value| value.contains(char::is_alphabetic));
        if values.iter().any(|value| !value.is_ascii()) {
            return Err("a value holds a variable, or more than ASCII".into());
        }
        let text = |kind, values| Pattern::Text {
            kind,
            values,
            ignores_case,
        };
        let between = |delimiters: &str, before, after| {
            let trimmed = values
                .iter()
                .map(|value| value.trim_matches(|c| delimiters.contains(c)).into());
            Pattern::Regex(text(Kind::Contains, trimmed.collect()).between(before, after))
        };
        Ok(match self.method {
            "found" => Pattern::Present,
            _ if values.is_empty() => text(Kind::Exact, values),
            "str" => text(Kind::Exact, values),
            "beg" => text(Kind::Prefix, values),
            "end" => text(Kind::Suffix, values),
            "sub" => text(Kind::Contains, values),
            "dir" => between("/?", "(^|/)", "(/|$)"),
            "dom" if self.is_host() => between("/?.:", r"(^|\.)", "([.:]|$)"),
            "dom" => between("/?.:", "(^|[/?.:])", "([/?.:]|$)"),
            "reg" => {
                let regex = format!(
                    "{}{}",
                    if ignores_case { "(?i)" } else { "" },
                    values.join("|")
                );
                // PCRE reads these as plain characters, and the `regex` crate as operators.
                let has = |marks: &[&str]| marks.iter().any(|mark| regex.contains(mark));
                if has(&[r"\<", r"\>"]) || regex.contains('[') && has(&["&&", "--", "~~"]) {
                    return Err("evenkeel's regular expressions read this differently".into());
                }
                parse_regex(&regex)?;
                Regex::new(&regex).map_err(|_| "the regular expression is too large")?;
                Pattern::Regex(regex)
            }
            method => return Err(format!("evenkeel has no match like `{method}`")),
        })
    }
}
