//! What to write in place of an address that is a URL, or a line from another proxy's file.

/// Each scheme's usual port, and the keys that a pool needs to speak it.
const SCHEMES: &[(&str, u16, &str)] = &[
    ("http", 80, ""),
    ("ws", 80, ""),
    ("https", 443, "tls = {}"),
    ("wss", 443, "tls = {}"),
    ("tls", 443, "tls = {}"),
    ("ssl", 443, "tls = {}"),
    ("h2c", 80, "http_version = \"2\""),
    ("grpc", 80, "http_version = \"2\""),
    ("h2", 443, "tls = {} and http_version = \"2\""),
    ("grpcs", 443, "tls = {} and http_version = \"2\""),
    ("postgres", 5432, ""),
    ("postgresql", 5432, ""),
    ("mysql", 3306, ""),
    ("redis", 6379, ""),
    ("rediss", 6379, "tls = {}"),
];

fn scheme(text: &str) -> Option<(u16, &'static str)> {
    let (scheme, _) = text.split_once("://")?;
    let known = SCHEMES
        .iter()
        .find(|known| known.0.eq_ignore_ascii_case(scheme));
    known.map(|&(_, port, keys)| (port, keys))
}

/// The host and port of `text`, if it also has a scheme or a user.
pub fn bare(text: &str) -> Option<String> {
    if !text.contains("://") && !text.contains('@') {
        return None;
    }
    let rest = text.rsplit("://").next().unwrap_or(text);
    let rest = rest.rsplit('@').next().unwrap_or(rest);
    let rest = rest.split(['/', '?']).next().unwrap_or(rest);
    Some(match scheme(text) {
        Some((port, _)) if rest.ends_with(']') || !rest.contains(':') => format!("{rest}:{port}"),
        _ => rest.into(),
    })
}

pub fn not_bare(text: &str, bare: &str) -> String {
    let extra = if text.contains('@') {
        "user name or password"
    } else {
        "scheme or path"
    };
    format!("an address has no {extra}; write it like {bare:?}")
}

/// The objection to a server's address in one of these forms, as `"cause; fix"`.
pub fn server(text: &str) -> Option<String> {
    let mut socket_prefixes = ["", "unix@", "unix/", "http://unix:"].into_iter();
    if let Some(path) =
        socket_prefixes.find_map(|it| text.strip_prefix(it).filter(|rest| rest.starts_with('/')))
    {
        let fix = format!("unix:{}", path.split(':').next().unwrap_or(path));
        return Some(format!(
            "a Unix socket's address starts with `unix:`; write {fix:?}"
        ));
    }
    if let Some((_, keys)) = scheme(text).filter(|(_, keys)| !keys.is_empty()) {
        return Some(format!(
            "{}, and add {keys} to the pool",
            not_bare(text, &bare(text)?)
        ));
    }
    if text.parse::<u16>().is_ok_and(|port| port != 0) {
        return Some(format!(
            "{text:?} has no host; write it like \"127.0.0.1:{text}\""
        ));
    }
    let (address, options) = text.split_once(' ')?;
    let is_address = address
        .rsplit_once(':')
        .is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let weight = options
        .split_once("weight")
        .map(|(_, rest)| rest.trim_start_matches(['=', ' ']));
    let weight = weight.and_then(|rest| rest.split([' ', ';']).next()?.parse::<u16>().ok());
    let weight = weight
        .map(|weight| format!(", weight = {weight}"))
        .unwrap_or_default();
    let priority = if options.contains("backup") {
        ", priority = 1"
    } else {
        ""
    };
    (is_address && !options.contains(':') && !text.contains('@')).then(|| {
        format!("a server's options are keys of its table; write {{ address = {address:?}{weight}{priority} }}")
    })
}
