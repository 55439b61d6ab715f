//! Guesses what was meant by a key, a word or a name that is not known.

use crate::config::shape::{Key, Keys, Shape};

/// What other load balancers call our keys and words.
const ALIASES: &[(&str, &[&str])] = &[
    ("address", &["addr", "bind", "listen", "host", "url"]),
    ("certificates", &["cert", "certs"]),
    ("chain", &["cert", "certificate"]),
    ("check", &["health", "health_check", "healthcheck"]),
    ("breaker", &["circuit_breaker"]),
    ("failover", &["first"]),
    ("hash", &["source", "ip_hash", "consistent_hash"]),
    ("healthy_threshold", &["rise"]),
    ("least_connections", &["leastconn", "least_conn"]),
    ("listeners", &["frontend", "frontends", "listen"]),
    ("max_connections", &["maxconn", "max_conns"]),
    ("pool", &["backend", "upstream", "default_backend"]),
    ("pools", &["backend", "backends", "upstream", "upstreams"]),
    ("protocol", &["mode", "proto", "type"]),
    ("servers", &["backends", "targets", "members"]),
    ("shuffle", &["random"]),
    ("strategy", &["algorithm", "balance"]),
    ("tls", &["ssl"]),
    ("unhealthy_threshold", &["fall"]),
    ("weighted_round_robin", &["wrr", "roundrobin"]),
    ("workers", &["threads", "nbthread", "worker_processes"]),
];

/// The candidate that `found` is most likely a typo of.
pub fn closest<'a>(found: &str, candidates: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    // The distance costs the product of the two lengths.
    if found.len() > 64 {
        return None;
    }
    let found = found.to_lowercase();
    let reach = (found.len() / 3).max(1);
    candidates
        .filter(|candidate| candidate.len().abs_diff(found.len()) <= reach)
        .map(|candidate| {
            (
                strsim::osa_distance(&found, &candidate.to_lowercase()),
                candidate,
            )
        })
        .filter(|&(distance, _)| distance <= reach)
        .min()
        .map(|(_, candidate)| candidate)
}

/// Like `closest`, for our own vocabulary.
pub fn closest_word(
    found: &str,
    words: impl Iterator<Item = &'static str> + Clone,
) -> Option<&'static str> {
    let is_alias = |word: &&str| {
        ALIASES
            .iter()
            .any(|(ours, theirs)| ours == word && theirs.contains(&found))
    };
    words
        .clone()
        .find(is_alias)
        .or_else(|| closest(found, words))
}

pub fn meant(found: &str, keys: Keys) -> Option<&'static str> {
    closest_word(found, keys.names())
}

pub fn unknown_key(found: &str, keys: Keys, file: &Shape) -> String {
    if found == "port" && keys.get("address").is_some() {
        return "unknown key; the port is part of `address`, as in \"127.0.0.1:8080\"".into();
    }
    if found == "backup" && keys.get("priority").is_some() {
        return "unknown key; write priority = 1 in its place".into();
    }
    if let Some(meant) = meant(found, keys) {
        return format!("unknown key; did you mean `{meant}`?");
    }
    let suffix = format!("_{found}");
    let longer: Vec<_> = keys
        .names()
        .filter(|name| name.ends_with(&suffix))
        .collect();
    if !longer.is_empty() {
        return format!("unknown key; did you mean `{}`?", longer.join("` or `"));
    }
    let mut homes = Vec::new();
    find_homes(found, file, "", &mut homes);
    if let [home] = &homes[..] {
        return format!("unknown key here; `{found}` belongs {home}");
    }
    let names: Vec<_> = keys.names().collect();
    format!("unknown key; the keys here are {}", names.join(", "))
}

pub fn missing_key(key: &Key, example: &str) -> String {
    let fix = match (&key.shape, key.name) {
        (Shape::Word(words), name) => format!("add {name} = {}", choices(words)),
        (Shape::List(_), "address") => r#"add address = "127.0.0.1:8080""#.into(),
        (_, "servers") => r#"add servers = ["127.0.0.1:9001"]"#.into(),
        _ => format!("write it like {example}"),
    };
    format!("`{}` is missing; {fix}", key.name)
}

pub fn bad_regex(error: &regex::Error) -> String {
    // The lines before the last only quote the pattern.
    let error = error.to_string();
    let cause = error
        .lines()
        .last()
        .unwrap_or_default()
        .trim_start_matches("error: ");
    format!("not a usable regular expression: {cause}; the syntax is that of Rust's regex crate")
}

/// `"a", "b" or "c"`.
pub fn choices(words: &[&str]) -> String {
    match words {
        [rest @ .., last] if !rest.is_empty() => format!("\"{}\" or {last:?}", rest.join("\", \"")),
        _ => format!("{:?}", words.concat()),
    }
}

fn find_homes(name: &str, shape: &Shape, path: &str, homes: &mut Vec<String>) {
    match shape {
        Shape::List(item) | Shape::TextOr(item) => find_homes(name, item, path, homes),
        Shape::Named(item) => find_homes(name, item, &format!("{path}.NAME"), homes),
        Shape::Table(keys, _) => {
            for key in keys.iter() {
                if key.name == name {
                    homes.push(match path.strip_prefix('.') {
                        Some(path) => format!("in {path}"),
                        None => "at the top of the file, above the first [table]".into(),
                    });
                }
                find_homes(name, &key.shape, &format!("{path}.{}", key.name), homes);
            }
        }
        _ => {}
    }
}
