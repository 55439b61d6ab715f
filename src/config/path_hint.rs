//! What to write in place of a route's `path` that is a wildcard, an expression or a URL.

use super::print::quote;

/// Why `text` cannot be a path, as `"cause; fix"`.
pub fn objection(text: &str) -> Option<String> {
    let instead = |key: String| format!("write {key} in its place");
    let path = |key: &str, path: &str| instead(format!("{key} = {}", quote(path)));
    if text.starts_with('/') && !text.contains(['?', '#']) && !text.ends_with('*') {
        return None;
    }
    Some(if let Some(exact) = text.strip_prefix('=') {
        format!(
            "nginx's `=` has a key of its own; {}",
            path("path_exact", exact.trim())
        )
    } else if let Some(prefix) = text.strip_prefix("^~") {
        format!(
            "a path starts with a slash; {}",
            path("path", prefix.trim())
        )
    } else if let Some((_, rest)) = text.split_once("://") {
        let (host, rest) = rest.split_once('/').unwrap_or((rest, ""));
        let host = host.rsplit_once(':').map_or(host, |(host, _)| host);
        let rest = rest.split(['?', '#', '*']).next().unwrap_or_default();
        let keys = format!(
            "host = {}, path = {}",
            quote(host),
            quote(&format!("/{rest}"))
        );
        format!("this is a URL, not a path; {}", instead(keys))
    } else if let Some(prefix) = prefix_of(text) {
        format!("`*` is no wildcard here; write path = {prefix:?} for a prefix, or use path_regex")
    } else if let Some(regex) = without_tilde(text).or_else(|| meant_regex(text)) {
        format!(
            "a path is matched letter by letter, with no wildcards; {}",
            instead(regex_key("path_regex", &regex))
        )
    } else if text.contains(['?', '#']) {
        "routes match the path alone; leave out the query or fragment".into()
    } else {
        format!("a path starts with a slash; write \"/{text}\"")
    })
}

/// The prefix that `/api/*` or `*` stands for.
fn prefix_of(text: &str) -> Option<String> {
    let prefix = text.strip_suffix('*')?.trim_end_matches('*');
    let is_plain = !prefix.contains(['*', '^', '~', '\\', '(', '?', '#', '{']);
    (is_plain && (prefix.is_empty() || prefix.ends_with('/')))
        .then(|| format!("/{}", prefix.trim_start_matches('/')))
}

/// The expression after nginx's `~` or `~*`.
pub fn without_tilde(text: &str) -> Option<String> {
    let rest = text.strip_prefix('~')?;
    Some(match rest.strip_prefix('*') {
        Some(rest) => format!("(?i){}", rest.trim()),
        None => rest.trim().into(),
    })
}

/// The expression that `text` stands for, if it is one, or has wildcards or `{name}` segments.
pub fn meant_regex(text: &str) -> Option<String> {
    let is_parameter = |segment: &str| {
        segment.starts_with('{') && segment.ends_with('}')
            || segment.len() > 1 && segment.starts_with(':')
    };
    let marks = ["\\", "/.*", "(.*", ".+", "|", "]+", "]*"];
    if text.starts_with('^') || text.ends_with('$') || marks.iter().any(|mark| text.contains(mark))
    {
        let anchor = if text.starts_with('/') { "^" } else { "" };
        return regex::Regex::new(text)
            .is_ok()
            .then(|| format!("{anchor}{text}"));
    }
    let is_extension =
        text.starts_with('.') && !text.contains('/') && !text.starts_with(".well-known");
    if !text.contains('*') && !text.split('/').any(is_parameter) && !is_extension {
        return None;
    }
    let segment = |segment: &str| match is_parameter(segment) {
        true => "[^/]+".into(),
        false => segment
            .split('*')
            .map(escape_with_choices)
            .collect::<Vec<_>>()
            .join(".*"),
    };
    let body = text
        .split('/')
        .map(segment)
        .collect::<Vec<_>>()
        .join("/")
        .replace(".*.*", ".*");
    let body = match body.strip_prefix(".*") {
        Some(rest) => rest.into(),
        None if is_extension => body,
        None => format!("^/{}", body.trim_start_matches('/')),
    };
    Some(
        body.strip_suffix(".*")
            .map_or_else(|| format!("{body}$"), String::from),
    )
}

/// A shell's `{a,b}` becomes `(a|b)`.
fn escape_with_choices(text: &str) -> String {
    let choices = text
        .split_once('{')
        .and_then(|(before, rest)| Some((before, rest.split_once('}')?)));
    match choices {
        Some((before, (list, after))) if list.contains(',') => {
            let list = Vec::from_iter(list.split(',').map(regex::escape)).join("|");
            format!("{}({list}){}", regex::escape(before), regex::escape(after))
        }
        _ => regex::escape(text),
    }
}

/// `key = 'regex'`, in single quotes where they can hold it.
pub fn regex_key(key: &str, regex: &str) -> String {
    match regex.contains(|c: char| c == '\'' || c.is_control()) {
        true => format!("{key} = {}", quote(regex)),
        false => format!("{key} = '{regex}'"),
    }
}
