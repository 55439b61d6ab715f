//! Checks that test something else than it seems.

use std::collections::HashMap;

use super::variables;
use crate::config::{
    address::ServerAddress,
    check::Role,
    file::Config,
    pool::Pool,
    probe::CheckKind,
    read::walk::{Table, Value},
    usage::Usage,
};

pub fn lint(pool_table: Table, pool: &Pool, usage: &Usage) {
    let Some(check) = &pool.check else { return };
    let table = pool_table.section("check");
    let headers = table
        .value("headers")
        .map(Value::entries)
        .unwrap_or_default();
    let texts = ["host", "path", "user_agent"]
        .into_iter()
        .filter_map(|key| table.value(key));
    for value in headers.into_iter().map(|(_, value)| value).chain(texts) {
        variables::text(value, variables::FIXED);
    }
    for key in ["send", "expect"] {
        let text = table.value(key).and_then(Value::text).unwrap_or_default();
        if text.contains(r"\r\n") || text.ends_with(r"\n") || text.contains(r"\x0") {
            table.warn_at(key, format_args!(
                "this holds a backslash and a letter, not the byte that they stand for; put the \
                 text in double quotes with single backslashes, or use `{key}_hex`"
            ));
        }
    }
    if matches!(check.kind, CheckKind::Http(_) | CheckKind::Https(_))
        && let Some(status) = table
            .value("expect")
            .and_then(Value::text)
            .and_then(status_in)
    {
        table.warn_at("expect", format_args!(
            "`expect` searches the body, not the status line; write status = {status} in its place"
        ));
    }
    if let CheckKind::Postgres(database) | CheckKind::Mysql(database) = &check.kind
        && pool.tls.is_some()
        && database.tls.is_none()
    {
        pool_table.warn_at("tls", format_args!(
            "a {} server negotiates TLS inside its protocol, so with this key probes and clients \
             fail unless a TLS proxy is in front of it; to encrypt probes, write check.tls in its place",
            check.kind.name()
        ));
    }
    if let Some(listener) = usage.stream
        && check.role == Role::Any
        && !pool_table.has("fail_open")
        && let Some(key) = role_key(table, &check.kind)
    {
        table.warn_at(key, format_args!(
            "when no server passes this check, listener `{listener}` sends to all of them, so if \
             it picks a role, writes go to replicas; add fail_open = false to the pool, or \
             fail_open = true if any server will do"
        ));
    }
}

/// The status in `200`, `200 OK`, `status 200` or `HTTP/1.1 200`.
fn status_in(text: &str) -> Option<u16> {
    let words: Vec<_> = text.split_whitespace().collect();
    let code = match words[..] {
        [code] | [code, "OK"] | ["status", code] => code,
        [version, code, ..] if version.starts_with("HTTP/") => code,
        _ => return None,
    };
    code.parse().ok().filter(|code| (100..600).contains(code))
}

/// The key with which a check may tell a primary from a replica.
fn role_key(table: Table, kind: &CheckKind) -> Option<&'static str> {
    const GREETINGS: [&str; 5] = ["+PONG", "PONG", "220", "SSH-", "* OK"];
    const ROLES: [&str; 8] = [
        "primary",
        "master",
        "leader",
        "write",
        "replica",
        "standby",
        "slave",
        "read-only",
    ];
    let text = |key: &str| table.value(key).and_then(Value::text).unwrap_or_default();
    let picks = |key: &&str| match *key {
        "path" => ROLES.iter().any(|role| text(key).contains(role)),
        "expect" if GREETINGS.iter().any(|hello| text(key).starts_with(hello)) => false,
        _ => table.has(key),
    };
    let key = ["expect", "expect_hex", "status", "path"]
        .into_iter()
        .find(picks);
    key.filter(|_| !matches!(kind, CheckKind::Udp(..)))
}

/// How many servers of each remote host have a `udp` check that passes on silence.
pub struct SilentHosts(HashMap<String, usize>);

impl SilentHosts {
    pub fn new(config: &Config) -> Self {
        let mut hosts = HashMap::new();
        for host in config.pools.values().flat_map(|pool| silent_hosts(pool)) {
            *hosts.entry(host).or_default() += 1;
        }
        Self(hosts)
    }

    pub fn lint(&self, table: Table, pool: &Pool) {
        if let Some(host) = silent_hosts(pool).find(|host| self.0[host] > 1) {
            table.warn(format_args!(
                "a udp check with no `expect` passes on silence, and {host} has several such \
                 servers but limits its ICMP errors, so a closed port is found late; it is safer \
                 to set check.send to a request and check.expect to a part of the reply"
            ));
        }
    }
}

fn silent_hosts(pool: &Pool) -> impl Iterator<Item = String> {
    let is_silent = pool.check.as_ref().is_some_and(
        |check| matches!(&check.kind, CheckKind::Udp(exchange, _) if exchange.expect.is_none()),
    );
    let servers = if is_silent { &pool.servers[..] } else { &[] };
    servers.iter().filter_map(|server| match &server.address {
        ServerAddress::Ip(ip, _) if !ip.is_loopback() => Some(ip.to_string()),
        ServerAddress::Zoned(ip, zone, _) => Some(format!("{ip}%{zone}")),
        ServerAddress::Name(name, _) if name != "localhost" => Some(name.clone()),
        _ => None,
    })
}
