//! `balance`, and what keeps a client on one server.

use std::time::Duration;

use super::server::Server;
use crate::import::{
    document::Table,
    report::Level,
    syntax::{Section, duration},
};

/// A browser's session cookie has no time limit, and ours needs one.
const SESSION: Duration = Duration::from_hours(24);

pub fn add(keys: &mut Table, backend: &Section, servers: &[Server], is_http: bool) {
    strategy(keys, backend, servers, is_http);
    if is_http {
        cookie(keys, backend, servers);
    }
    stick(keys, backend, is_http);
}

/// A sample as a `hash_key`.
fn key(sample: &str) -> Option<String> {
    match sample.trim_start_matches("req.").split_once('(') {
        None if sample == "src" || sample == "source" => Some("source_ip".into()),
        None if sample == "path" || sample == "uri" => Some("path".into()),
        Some((kind, name)) => {
            let name = name
                .strip_suffix(')')
                .filter(|name| !name.contains([',', ')']))?;
            match kind {
                "hdr" | "fhdr" => Some(format!("header:{name}")),
                "cook" | "cookie" => Some(format!("cookie:{name}")),
                _ => None,
            }
        }
        None => None,
    }
}

fn strategy(keys: &mut Table, backend: &Section, servers: &[Server], is_http: bool) {
    let Some(entry) = backend.last("balance") else {
        return;
    };
    let (sample, options) = match entry.args {
        [] | ["roundrobin" | "static-rr", ..] => return,
        ["leastconn", ..] => return keys.set("strategy", "least_connections"),
        ["first", ..] => {
            if servers.iter().any(|server| server.has("id")) {
                let why = "servers are filled in the order of the list; sort them by their `id`";
                entry.line.report(Level::Changed, why);
            }
            return keys.set("strategy", "failover");
        }
        [random, ..] if random.starts_with("random") => return keys.set("strategy", "shuffle"),
        ["hash", sample, options @ ..] | [sample, options @ ..] => (*sample, options),
    };
    match key(sample) {
        // Without HTTP, HAProxy takes turns too.
        Some(key) if key != "source_ip" && !is_http => {}
        Some(key) => {
            keys.set("strategy", "hash");
            keys.set_unless("hash_key", &*key, "source_ip");
            match options {
                [] | ["path-only" | "whole"] => entry.line.report(
                    Level::Note,
                    "each key keeps one server, but not the one that HAProxy chose",
                ),
                _ => entry.line.report(Level::Changed, "the whole key is hashed"),
            }
        }
        None => entry.line.report(
            Level::Changed,
            "evenkeel hashes only the address, the path, a header or a cookie",
        ),
    }
}

fn sticky(by: &str, name: Option<&str>, ttl: Duration) -> Table {
    let mut sticky = Table::of("by", by);
    sticky.set_some("name", name);
    sticky.set_unless("ttl", ttl, Duration::from_mins(30));
    sticky
}

const OWN_COOKIE: &str = "evenkeel keeps a client on its server by a cookie of its own, so open sessions are balanced once more";

fn cookie(keys: &mut Table, backend: &Section, servers: &[Server]) {
    let has_values = |args: &[&str]| {
        args.contains(&"dynamic") || servers.iter().any(|server| server.has("cookie"))
    };
    let cookie = backend
        .last("cookie")
        .filter(|entry| has_values(entry.args));
    let Some(entry) = cookie.or_else(|| backend.last("appsession")) else {
        return;
    };
    // In the other modes the name is that of the application's own cookie.
    let name = Some(entry.first())
        .filter(|_| entry.args.contains(&"insert") && !entry.args.contains(&"preserve"));
    let ttl = entry
        .value_of("maxidle")
        .or(entry.value_of("maxlife"))
        .and_then(|text| {
            let unit = if text.ends_with(|c: char| c.is_ascii_digit()) {
                "s"
            } else {
                ""
            };
            entry.tuning(&format!("{text}{unit}"), duration)
        });
    let mut sticky = sticky(
        "cookie",
        name,
        ttl.filter(|ttl| !ttl.is_zero()).unwrap_or(SESSION),
    );
    let attributes = entry.args.iter().map(|word| word.to_ascii_lowercase());
    let same_site = |text: String| {
        ["lax", "strict", "none"]
            .into_iter()
            .find(|it| text.contains(&format!("samesite={it}")))
    };
    sticky.set_some("same_site", attributes.filter_map(same_site).next());
    keys.set("sticky", sticky);
    entry.line.report(Level::Note, OWN_COOKIE);
    if entry.args.contains(&"prefix") {
        entry.line.report(Level::Changed, "servers get the cookies that clients already hold with HAProxy's prefix, which ends those sessions");
    }
    if entry.args.contains(&"domain") {
        entry.line.report(
            Level::Changed,
            "the cookie holds for one host, not for a domain",
        );
    }
}

fn stick(keys: &mut Table, backend: &Section, is_http: bool) {
    let table = backend.peek("stick-table").pop();
    let expire =
        table.and_then(|entry| entry.handled().tuning(entry.value_of("expire")?, duration));
    let ttl = expire.filter(|ttl| !ttl.is_zero()).unwrap_or(SESSION);
    for entry in backend.all("stick") {
        let sample = entry.args.get(1).copied().unwrap_or_default();
        match key(&sample.replace("res.cook", "cook")).as_deref() {
            _ if entry
                .args
                .iter()
                .any(|word| matches!(*word, "if" | "unless")) =>
            {
                entry
                    .line
                    .report(Level::Changed, "stickiness has no conditions");
            }
            // One key for all clients keeps them all on one server for as long as it is up.
            _ if matches!(sample, "dst" | "dst_port" | "int(1)" | "always_true") => {
                keys.0.retain(|(key, _)| key != "hash_key");
                keys.set("strategy", "failover");
                keys.set("failback", false);
            }
            Some(_) if keys.get("sticky").is_some() => {}
            Some("source_ip") => {
                keys.set("sticky", sticky("source_ip", None, ttl));
                if entry.args.contains(&"table") {
                    entry
                        .line
                        .report(Level::Changed, "pools do not share their sticky clients");
                }
            }
            Some(key) if is_http && key.starts_with("cookie:") => {
                keys.set("sticky", sticky("cookie", None, ttl));
                entry.line.report(Level::Note, OWN_COOKIE);
            }
            _ => entry.line.report(
                Level::Changed,
                "evenkeel keeps a client on a server only by its address or a cookie",
            ),
        }
    }
}
