//! `option httpchk` and `http-check` rules.

use std::collections::BTreeSet;

use regex::Regex;

use super::server::Server;
use crate::import::{
    document::{Table, Value},
    report::Level,
    syntax::Entry,
};

const STATUSES: std::ops::Range<u32> = 200..600;

#[derive(Default)]
struct Request<'a> {
    method: &'a str,
    path: &'a str,
    headers: Vec<(&'a str, &'a str)>,
}

impl<'a> Request<'a> {
    /// Before 2.2, headers were written after the version.
    fn read_version(&mut self, version: &'a str) {
        let lines = version
            .lines()
            .skip(1)
            .filter_map(|line| line.split_once(':'));
        self.headers
            .extend(lines.map(|(name, value)| (name.trim(), value.trim())));
    }

    fn read_send(&mut self, rule: Entry<'a>) {
        let mut words = &rule.args[1..];
        while let [option, value, rest @ ..] = words {
            words = rest;
            match (*option, rest) {
                ("meth", _) => self.method = value,
                ("uri", _) => self.path = value,
                ("ver", _) => self.read_version(value),
                ("comment", _) => {}
                ("hdr", [text, rest @ ..]) if !text.contains('%') => {
                    self.headers.push((value, text));
                    words = rest;
                }
                _ => {
                    return rule.line.report(
                        Level::Changed,
                        "a probe has no body, and no computed values",
                    );
                }
            }
        }
    }
}

pub fn keys<'a>(option: Entry<'a>, rules: &[Entry<'a>], server: &Server) -> Table {
    let mut request = Request {
        method: "OPTIONS",
        path: "/",
        ..Request::default()
    };
    match *option.args {
        [] => {}
        [path] => request.path = path,
        [method, path, ref rest @ ..] => {
            (request.method, request.path) = (method, path);
            request.read_version(rest.first().unwrap_or(&""));
            // From 3.1 the host can follow the version.
            if let [_, host] = rest {
                request.headers.retain(|(_, value)| !value.is_empty());
                request.headers.push(("host", host));
            }
        }
    }
    let (mut keys, mut statuses, mut has_sent) = (Table::default(), None::<BTreeSet<u32>>, false);
    for &rule in rules {
        match rule.first() {
            "send" if std::mem::replace(&mut has_sent, true) => {
                rule.line
                    .report(Level::Changed, "a probe sends one request");
                break;
            }
            "send" => request.read_send(rule),
            "expect" => match expect(rule, &mut keys) {
                Ok(passing) => {
                    statuses = Some(statuses.map_or(passing.clone(), |so_far| &so_far & &passing))
                }
                Err(why) => rule.line.report(Level::Changed, why),
            },
            "disable-on-404" => keys.set("drain_status", 404),
            "send-state" => rule
                .line
                .report(Level::Note, "probes do not carry the server's state"),
            "connect" => {}
            _ => rule
                .line
                .report(Level::Changed, "evenkeel's probes have nothing like it"),
        }
    }
    // An absolute URL names the host too.
    if let Some((_, rest)) = request
        .path
        .split_once("://")
        .filter(|_| !request.path.starts_with('/'))
    {
        let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        request.headers.insert(0, ("host", host));
        request.path = if path.is_empty() { "/" } else { path };
    }
    if !request.path.starts_with('/') {
        option.line.report(
            Level::Note,
            "probes ask for /, since a path starts with a slash",
        );
        request.path = "/";
    }
    let mut check = Table::default();
    check.set_unless("method", &*request.method.to_ascii_uppercase(), "GET");
    check.set_unless("path", request.path, "/");
    let sni = rules
        .iter()
        .find_map(|rule| rule.value_of("sni"))
        .or(server.get("check-sni"));
    check.set_some("host", sni.filter(|_| !server.has("ssl")));
    let mut headers = Table::default();
    for (name, value) in request
        .headers
        .into_iter()
        .filter(|(_, value)| !value.is_empty())
    {
        match &*name.to_ascii_lowercase() {
            "host" => check.set("host", value),
            "user-agent" => check.set("user_agent", value),
            "connection" | "content-length" => {}
            _ => headers.set(name, value),
        }
    }
    check.set_unless("headers", headers, Table::default());
    let mut protocols = rules
        .iter()
        .flat_map(|rule| ["proto", "alpn"].map(|it| rule.value_of(it)));
    if protocols.any(|it| it == Some("h2"))
        || [server.get("check-proto"), server.get("check-alpn")].contains(&Some("h2"))
    {
        check.set("http_version", "2");
    }
    check.set_some(
        "status",
        statuses
            .filter(|set| !set.iter().copied().eq(200..400))
            .map(|set| write(&set)),
    );
    check.0.extend(keys.0);
    check
}

/// The statuses that the rule lets pass. A text to find in the body goes in `keys`.
fn expect(rule: Entry, keys: &mut Table) -> Result<BTreeSet<u32>, &'static str> {
    let (is_negated, kind, pattern) =
        super::steps::expectation(rule).ok_or("evenkeel's probes cannot expect this")?;
    let passing = |passes: &dyn Fn(u32) -> bool| {
        STATUSES
            .filter(|&status| passes(status) != is_negated)
            .collect::<BTreeSet<_>>()
    };
    let statuses = match kind {
        "status" => {
            let range = |text: &str| {
                let (low, high) = text.split_once('-').unwrap_or((text, text));
                Some(low.parse::<u32>().ok()?..=high.parse().ok()?)
            };
            let ranges = pattern
                .split(',')
                .map(range)
                .collect::<Option<Vec<_>>>()
                .ok_or("a status is expected")?;
            passing(&|status| ranges.iter().any(|range| range.contains(&status)))
        }
        "rstatus" => {
            let regex = Regex::new(pattern)
                .map_err(|_| "evenkeel's regular expressions lack this syntax")?;
            passing(&|status| regex.is_match(&status.to_string()))
        }
        "string" | "rstring"
            if !is_negated
                && keys.get("expect").is_none()
                && (kind == "string" || !pattern.contains(|c| r"\.+*?()|[]{}^$".contains(c))) =>
        {
            keys.set("expect", pattern);
            STATUSES.collect()
        }
        _ => return Err("a probe can expect statuses, and one text in the body"),
    };
    Some(statuses)
        .filter(|set| !set.is_empty())
        .ok_or("no status passes")
}

fn write(statuses: &BTreeSet<u32>) -> Value {
    let statuses = Vec::from_iter(statuses.iter().copied());
    Value::one_or_list(statuses.chunk_by(|a, b| a + 1 == *b).map(|run| {
        match (run[0], run[run.len() - 1]) {
            (low, high) if low == high => Value::Number(low),
            (low, high) if low % 100 == 0 && high == low + 99 => format!("{}xx", low / 100).into(),
            (low, high) => format!("{low}-{high}").into(),
        }
    }))
}
