//! A pool's `check`: which servers are probed, how, and how often.

use std::time::Duration;

use super::{
    http_check,
    server::{Server, shared},
    steps,
};
use crate::import::{
    document::{Table, Value},
    report::Level,
    syntax::{Entry, Section, duration, number},
};

const KINDS: [&str; 9] = [
    "httpchk",
    "tcp-check",
    "ssl-hello-chk",
    "smtpchk",
    "ldap-check",
    "mysql-check",
    "pgsql-check",
    "redis-check",
    "external-check",
];

/// How a probe connects.
struct Connection {
    port: Option<u32>,
    is_tls: bool,
    sends_proxy_header: bool,
}

pub fn check<'a>(backend: &Section<'a>, servers: &[Server<'a>], is_http: bool) -> Table {
    let checked = Vec::from_iter(servers.iter().filter(|server| server.has("check")));
    let Some(&first) = checked.first() else {
        return Table::of("type", "none");
    };
    let option = KINDS
        .iter()
        .filter_map(|kind| backend.last(&format!("option {kind}")))
        .max_by_key(|entry| entry.line.number);
    let kind = option.map_or("", |entry| entry.line.words[1]);
    let rules = match kind {
        "httpchk" => own_or_inherited(backend, "http-check"),
        "tcp-check" => own_or_inherited(backend, "tcp-check"),
        _ => Vec::new(),
    };
    let connection = connection(&checked, &rules);
    let pool_is_tls = servers[0].has("ssl");
    let (kind, details) = match (kind, option) {
        ("httpchk", Some(option)) => (
            if connection.is_tls { "https" } else { "http" },
            http_check::keys(option, &rules, first),
        ),
        ("ssl-hello-chk", _) => ("tls", Table::default()),
        ("mysql-check", Some(option))
            if let Some(user) = option.value_of("user").filter(|_| !pool_is_tls) =>
        {
            option.line.report(
                Level::Note,
                "the probe completes the login, with no password, and runs a query",
            );
            ("mysql", Table::of("user", user))
        }
        _ => {
            let steps = option
                .map(|option| steps::of(option, &rules))
                .unwrap_or_default();
            let mut details = Table::default();
            details.set_some("steps", (!steps.is_empty()).then(|| Value::list(steps)));
            (if connection.is_tls { "tls" } else { "tcp" }, details)
        }
    };
    let only_connects = kind == "tcp" && details.0.is_empty();
    for server in servers.iter().filter(|server| !server.has("check")) {
        let level = if only_connects && connection.port.is_none() {
            Level::Note
        } else {
            Level::Changed
        };
        server.entry.line.report(
            level,
            "all of a pool's servers are checked, so this one is too",
        );
    }
    let has_other_port = connection
        .port
        .is_some_and(|port| port.to_string() != first.port);
    if !only_connects
        && connection.sends_proxy_header != (first.has("send-proxy") && !has_other_port)
    {
        first.entry.line.report(
            Level::Changed,
            "a probe has a PROXY header only if traffic has one, and goes to the same port",
        );
    }

    let mut check = Table::default();
    let usual = match (is_http, pool_is_tls) {
        (true, true) => "https",
        (true, false) => "http",
        (false, true) => "tls",
        (false, false) => "tcp",
    };
    // The default follows the listeners, of which there may be none.
    check.set_some(
        "type",
        Some(kind).filter(|&kind| kind != usual || kind != "tcp"),
    );
    check.set_some(
        "port",
        connection
            .port
            .filter(|port| checked.iter().any(|server| server.port != port.to_string())),
    );
    check.0.extend(details.0);
    timing(
        &mut check,
        backend,
        &checked,
        matches!(kind, "tcp" | "tls"),
        only_connects,
    );
    check.with("initial", "first_probe")
}

/// A section's own rules replace those of `defaults`.
fn own_or_inherited<'a>(backend: &Section<'a>, keyword: &str) -> Vec<Entry<'a>> {
    let (own, inherited): (Vec<_>, _) = backend
        .peek(keyword)
        .into_iter()
        .partition(|entry| backend.is_own(entry.line));
    let rules = if own.is_empty() { inherited } else { own };
    rules
        .into_iter()
        .map(Entry::handled)
        .filter(|rule| rule.first() != "comment")
        .collect()
}

fn connection(checked: &[&Server], rules: &[Entry]) -> Connection {
    let first = checked[0];
    for server in checked {
        if server
            .get("addr")
            .is_some_and(|address| address != server.host)
        {
            server
                .entry
                .line
                .report(Level::Changed, "probes go to the server's own address");
        } else if let Some(Err(why)) = server.get("port").map(number) {
            server.entry.line.report(Level::Changed, why);
        }
    }
    let is_same = checked
        .iter()
        .all(|server| server.get("port") == first.get("port"));
    let port = first
        .get("port")
        .filter(|_| is_same)
        .and_then(|port| number(port).ok());
    // With a port or an address of its own, a probe takes nothing else from the traffic.
    let inherits = !first.has("port") && !first.has("addr");
    let has = |option| shared(checked, option, Level::Changed).is_some();
    let usual = Connection {
        port,
        is_tls: has("check-ssl") || inherits && first.has("ssl") && !has("no-check-ssl"),
        sends_proxy_header: has("check-send-proxy") || inherits && first.has("send-proxy"),
    };
    let mut connects = rules.iter().filter(|rule| rule.first() == "connect");
    let Some(connect) = connects.next() else {
        return usual;
    };
    for rule in connects.chain(Some(connect).filter(|rule| rule.args.contains(&"addr"))) {
        rule.line.report(
            Level::Changed,
            "a probe makes one connection, to the server's own address",
        );
    }
    let is_usual = connect.args.contains(&"default");
    let port = connect.value_of("port").and_then(|port| {
        number(port)
            .map_err(|why| connect.line.report(Level::Changed, why))
            .ok()
    });
    Connection {
        port: port.or(usual.port),
        is_tls: connect.args.contains(&"ssl") || is_usual && usual.is_tls,
        sends_proxy_header: connect.args.contains(&"send-proxy")
            || is_usual && usual.sends_proxy_header,
    }
}

fn timing(
    check: &mut Table,
    backend: &Section,
    checked: &[&Server],
    is_layer_4: bool,
    only_connects: bool,
) {
    let entry = checked[0].entry;
    let time = |option| {
        Some(
            entry
                .tuning(shared(checked, option, Level::Note)?, duration)?
                .max(Duration::from_millis(10)),
        )
    };
    let count = |option| {
        Some(
            entry
                .tuning(shared(checked, option, Level::Note)?, number)?
                .clamp(1, 100),
        )
    };
    let interval = time("inter").unwrap_or(Duration::from_secs(2));
    check.set_unless("interval", interval, Duration::from_secs(5));
    check.set_unless(
        "unhealthy_interval",
        time("downinter").unwrap_or(interval),
        interval,
    );
    // `timeout check` starts once the connection is made.
    let timeout = match backend.timeout("check") {
        None => interval,
        Some(_) if only_connects => backend.timeout("connect").unwrap_or(interval).min(interval),
        Some(timeout) if is_layer_4 => timeout.min(interval),
        Some(timeout) => timeout,
    };
    check.set_unless("timeout", timeout, interval.min(Duration::from_secs(2)));
    check.set_unless("healthy_threshold", count("rise").unwrap_or(2), 3);
    check.set_unless("unhealthy_threshold", count("fall").unwrap_or(3), 3);
    if checked[0].has("fastinter") {
        entry.line.report(
            Level::Note,
            "there is no `fastinter`, so a change of state takes longer",
        );
    }
}
