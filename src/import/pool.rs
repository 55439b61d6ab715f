//! A `backend` or `listen` section as a pool.

mod balance;
mod check;
mod http_check;
mod options;
mod server;
mod steps;
mod tls;

use std::{collections::BTreeMap, time::Duration};

pub use self::server::follows_port;
use self::server::{Server, shared};
use super::{
    budget::Budget,
    document::{Named, Table, Value},
    report::Level,
    rules::Site,
    syntax::{File, Section, duration, has_variable, host_and_port, number},
};

/// The longest time that a key takes, for HAProxy's "no limit".
pub const FOREVER: Duration = Duration::from_hours(365 * 24);
/// HAProxy's queues have no limit.
const LONGEST_QUEUE: u32 = 1_000_000;
/// A name that no backend can have.
const NO_SERVERS: &str = "no+servers";

/// The pools that listeners have asked for.
#[derive(Default)]
pub struct Pools {
    /// By backend, and by the port that the client called where its servers follow that.
    /// The value is the pool's name, and whether an HTTP listener uses it.
    used: BTreeMap<String, BTreeMap<Option<u16>, (String, bool)>>,
    needs_empty: bool,
    follows_port: BTreeMap<String, bool>,
}

impl Pools {
    /// `None` asks for a pool that has no servers, and so closes its connections.
    pub fn name(&mut self, file: &File, backend: Option<&str>, site: &Site) -> String {
        let Some(backend) = backend.and_then(|name| file.backend(name)) else {
            self.needs_empty = true;
            return NO_SERVERS.into();
        };
        let follows = *self
            .follows_port
            .entry(backend.name.into())
            .or_insert_with(|| follows_port(backend));
        let port = site.port.filter(|_| follows);
        let uses = self.used.entry(backend.name.into()).or_default();
        let name = match port {
            _ if uses.is_empty() => backend.name.into(),
            Some(port) => format!("{}-{port}", backend.name),
            None => format!("{}-range", backend.name),
        };
        let (name, is_http) = uses.entry(port).or_insert((name, false));
        *is_http |= site.is_http;
        name.clone()
    }

    /// Also the backends that no listener uses, and the nameservers, which go in `top`.
    pub fn write<'a>(&self, file: &'a File<'a>, top: &mut Table, budget: &Budget) -> Vec<Named> {
        let mut pools = Vec::new();
        let mut add = |name, keys| {
            pools.push(Named {
                name,
                keys,
                is_commented_out: false,
            })
        };
        for backend in file
            .of_kinds(&["backend", "listen"])
            .filter(|it| it.has_servers())
        {
            let unused = BTreeMap::from([(None, (backend.name.into(), backend.is_http()))]);
            let uses = self.used.get(backend.name);
            if uses.is_none() && (follows_port(backend) || backend.is_disabled()) {
                continue;
            }
            for (&port, (name, is_http)) in uses.unwrap_or(&unused) {
                match server::read(backend, budget) {
                    Ok(servers) => {
                        nameservers(file, &servers, top);
                        add(name.clone(), pool(file, backend, &servers, port, *is_http));
                    }
                    Err(why) => backend.header.report(Level::Changed, why),
                }
            }
        }
        if self.needs_empty {
            let check = Table::of("type", "none");
            add(
                NO_SERVERS.into(),
                Table::of("servers", Value::List(Vec::new())).with("check", check),
            );
        }
        pools
    }
}

fn pool<'a>(
    file: &File<'a>,
    backend: &Section<'a>,
    servers: &[Server<'a>],
    port: Option<u16>,
    is_http: bool,
) -> Table {
    let check = check::check(backend, servers, is_http);
    let mut keys = Table::of(
        "servers",
        server::write(backend, servers, port, check.get("port")),
    );
    balance::add(&mut keys, backend, servers, is_http);
    if check != Table::of("type", "none") {
        keys.set("fail_open", false);
        if shared(servers, "on-marked-down", Level::Note).is_some() {
            keys.set("on_unhealthy", "close");
        }
        if servers.iter().any(|server| server.has("on-marked-up")) {
            keys.set("on_outranked", "close");
        }
    }
    let tuning = |option, level| Some((servers.first()?.entry, shared(servers, option, level)?));
    let slow_start =
        tuning("slowstart", Level::Note).and_then(|(entry, text)| entry.tuning(text, duration));
    keys.set_some("slow_start", slow_start.filter(|time| !time.is_zero()));

    let connect = backend.timeout("connect").unwrap_or(FOREVER);
    keys.set_unless("connect_timeout", connect, Duration::from_secs(4));
    if is_http {
        keys.set_unless(
            "response_timeout",
            backend.timeout("server").unwrap_or(FOREVER),
            Duration::from_secs(60),
        );
        let statuses = backend
            .last("retry-on")
            .into_iter()
            .flat_map(|entry| entry.args)
            .flat_map(|word| match *word {
                "all-retryable-errors" => vec![500, 502, 503, 504],
                _ => word.parse::<u32>().into_iter().collect(),
            });
        keys.set_unless(
            "retry_status",
            Value::list(statuses),
            Value::List(Vec::new()),
        );
    }
    let retries = backend
        .last("retries")
        .and_then(|entry| entry.tuning(entry.first(), number));
    // With no check HAProxy never turns to a backup, but a retry would.
    let spares_backups =
        keys.get("fail_open").is_none() && servers.iter().any(|server| server.has("backup"));
    let retries = if spares_backups {
        0
    } else {
        retries.unwrap_or(2)
    };
    keys.set_unless("retries", retries.min(100), 2);
    if let Some(limit) = server::largest(servers, "maxconn") {
        let mut queue = Table::default();
        queue.set_unless(
            "timeout",
            backend.timeout("queue").unwrap_or(connect),
            Duration::from_secs(10),
        );
        keys.set("max_connections", limit);
        keys.set("queue", queue.with("size", LONGEST_QUEUE));
    }
    keys.set_some(
        "proxy_protocol",
        shared(servers, "send-proxy", Level::Changed),
    );
    tls::add(&mut keys, file, servers, is_http);
    if let Some(server) = servers.iter().find(|server| server.has("observe")) {
        let limit = server
            .get("error-limit")
            .and_then(|text| server.entry.tuning(text, number));
        let mut breaker = Table::of("consecutive_failures", limit.unwrap_or(10));
        if is_http {
            let statuses = if server.get("observe") == Some("layer7") {
                &["500", "502-504", "506-599"][..]
            } else {
                &[]
            };
            breaker.set("failure_status", Value::list(statuses.iter().copied()));
        }
        keys.set("breaker", breaker);
        server.entry.line.report(
            Level::Note,
            "`observe` became a circuit breaker, which ignores `on-error`",
        );
    }
    keys.with("check", check)
}

fn nameservers(file: &File, servers: &[Server], top: &mut Table) {
    let Some(server) = servers
        .iter()
        .find(|server| server.has("resolvers") && server.has_name())
    else {
        return;
    };
    let section = file
        .of_kinds(&["resolvers"])
        .find(|it| Some(it.name) == server.get("resolvers"));
    let Some(section) = section.filter(|it| it.last("parse-resolv-conf").is_none()) else {
        return;
    };
    let addresses = section.all("nameserver").into_iter().filter_map(|entry| {
        let address = entry.args.get(1)?;
        let (host, port) = host_and_port(address.rsplit('@').next()?);
        if host.contains(|c: char| c.is_ascii_alphabetic())
            && !host.starts_with('[')
            && !has_variable(&host)
        {
            entry
                .line
                .report(Level::Changed, "a nameserver needs an IP address");
            return None;
        }
        Some(if port.is_empty() {
            host
        } else {
            format!("{host}:{port}")
        })
    });
    let addresses = Vec::from_iter(addresses);
    let dns = Value::Table(Table::of("nameservers", Value::list(addresses.clone())));
    match top.get("dns") {
        None if !addresses.is_empty() => top.set("dns", dns),
        Some(other) if *other != dns => section.header.report(
            Level::Changed,
            "all names are resolved by one list of nameservers",
        ),
        _ => {}
    }
}
