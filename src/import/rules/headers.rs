//! Rules that edit headers.

use http::HeaderName;
use regex::Regex;

use super::{
    action::{Action, Edit, Side},
    format::Format,
    site::Site,
};
use crate::config::FRAMING;
use crate::import::{
    document::{Table, Value},
    report::Level,
    syntax::Line,
};

/// Values that say how a request went, on which no server or client acts.
const DIAGNOSTICS: [&str; 17] = [
    "%T",
    "%t",
    "%ms",
    "%s",
    "%b",
    "%f",
    "%H",
    "%cp",
    "%rt",
    "%[date",
    "%[srv_",
    "%[be_",
    "%[fe_",
    "%[src_port",
    "%[hostname",
    "%[ssl_fc_",
    "%[res.cache",
];

/// `words` start with the action, such as `set-header`.
pub fn edit(
    line: &Line,
    side: Side,
    words: &[&str],
    site: &Site,
) -> Result<Option<Action>, String> {
    let (verb, name) = (words[0], *words.get(1).ok_or("the header has no name")?);
    name.parse::<HeaderName>()
        .map_err(|_| "this is no header's name")?;
    let lower = name.to_ascii_lowercase();
    if FRAMING.contains(&&*lower) {
        line.report(Level::Note, "evenkeel writes this header by itself");
        return Ok(None);
    }
    let edit = match (verb, &words[2..]) {
        ("del-header", [] | ["-m", "str"]) if side == Side::Request && lower == "host" => {
            return Err("a request needs its `Host`".into());
        }
        ("del-header", [] | ["-m", "str"]) => {
            if side == Side::Request && lower == "x-forwarded-for" {
                line.report(
                    Level::Note,
                    "the client's is removed, and evenkeel adds its own",
                );
            }
            Edit::Remove
        }
        ("del-header", ["-m", "beg"]) => {
            return Ok(Some(Action::Header(side, format!("{name}*"), Edit::Remove)));
        }
        ("set-header" | "add-header", [text]) => {
            match Format::parse(text, site).and_then(|format| format.header()) {
                Ok(value) if side == Side::Request && is_set_anyway(&lower, &value, site) => {
                    if lower == "host" {
                        return Ok(None);
                    }
                    Edit::Set(value)
                }
                Ok(value) if verb == "set-header" => Edit::Set(value),
                Ok(value) => {
                    let level = if lower.ends_with("cookie") {
                        Level::Changed
                    } else {
                        Level::Note
                    };
                    line.report(
                        level,
                        "this replaces a header of that name, rather than adding one",
                    );
                    Edit::Add(value)
                }
                Err(why) => {
                    let is_diagnostic = text
                        .match_indices('%')
                        .all(|(at, _)| DIAGNOSTICS.iter().any(|it| text[at..].starts_with(it)));
                    line.report(
                        if is_diagnostic && lower != "host" {
                            Level::Note
                        } else {
                            Level::Changed
                        },
                        why,
                    );
                    // A server that trusts this header must not get the client's own.
                    if side == Side::Response || lower == "host" {
                        return Ok(None);
                    }
                    Edit::Remove
                }
            }
        }
        ("replace-header" | "replace-value", [regex, with]) => {
            Edit::Replace(replacement(regex, with, site)?)
        }
        _ => return Err("evenkeel has no such edit of a header".into()),
    };
    Ok(Some(Action::Header(side, name.into(), edit)))
}

/// Whether servers get this without any key.
pub fn is_set_anyway(name: &str, value: &Value, site: &Site) -> bool {
    let format = |text: &str| Value::Table(Table::of("format", text));
    match &*name.to_ascii_lowercase() {
        "x-forwarded-for" | "x-real-ip" => *value == format("{client_ip}"),
        "x-forwarded-host" | "host" => *value == format("{host}"),
        "x-forwarded-proto" => *value == site.scheme().into(),
        _ => false,
    }
}

/// HAProxy replaces the whole value, and evenkeel only what matches.
fn replacement(regex: &str, with: &str, site: &Site) -> Result<Table, String> {
    let has_choice = regex.contains('|');
    let start = if regex.starts_with('^') && !has_choice {
        ""
    } else {
        "^.*?"
    };
    let end = if regex.ends_with('$') && !regex.ends_with(r"\$") && !has_choice {
        ""
    } else {
        ".*"
    };
    let regex = if has_choice {
        format!("{start}(?:{regex}){end}")
    } else {
        format!("{start}{regex}{end}")
    };
    Regex::new(&regex).map_err(|_| "evenkeel's regular expressions lack this syntax")?;
    let with = dollar_groups(&Format::parse(with, site)?.plain()?);
    Ok(Table::of("regex", Value::Regex(regex)).with("with", with))
}

/// `\1` as `$1`, with braces where the name would run on.
pub fn dollar_groups(text: &str) -> String {
    let (mut out, mut chars) = (String::new(), text.chars().peekable());
    while let Some(c) = chars.next() {
        match chars.next_if(|next| c == '\\' && next.is_ascii_digit()) {
            Some(digit)
                if chars
                    .peek()
                    .is_some_and(|next| next.is_alphanumeric() || *next == '_') =>
            {
                out += &format!("${{{digit}}}")
            }
            Some(digit) => out.extend(['$', digit]),
            None if c == '$' => out += "$$",
            None => out.push(c),
        }
    }
    out
}

/// `reqadd`, `reqdel` and their kin, from before HAProxy 2.1, as today's words.
pub fn modern<'a>(keyword: &str, argument: &'a str) -> Option<Vec<&'a str>> {
    if keyword.ends_with("add") {
        let (name, value) = argument.split_once(':')?;
        return Some(vec!["add-header", name, value.trim()]);
    }
    let name = argument
        .strip_prefix('^')?
        .trim_end_matches('$')
        .trim_end_matches(".*");
    let (whole, name) = name
        .trim_end_matches([' ', '\\'])
        .strip_suffix(':')
        .map_or((false, name), |name| (true, name));
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    (keyword.ends_with("del") && is_plain)
        .then(|| vec!["del-header", name, "-m", if whole { "str" } else { "beg" }])
}
