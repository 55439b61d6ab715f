//! `server`, `server-template` and `default-server` lines.

use std::{collections::HashMap, net::IpAddr};

use super::options::read_options;
use crate::import::{
    budget::Budget,
    document::{Table, Value},
    report::Level,
    syntax::{Entry, Section, has_variable, host_and_port, number},
};

pub struct Server<'a> {
    pub entry: Entry<'a>,
    name: &'a str,
    pub host: String,
    pub port: &'a str,
    /// A flag has the value "".
    options: HashMap<&'a str, &'a str>,
}

impl<'a> Server<'a> {
    pub fn get(&self, option: &str) -> Option<&'a str> {
        self.options.get(option).copied()
    }

    pub fn has(&self, option: &str) -> bool {
        self.options.contains_key(option)
    }

    pub fn has_name(&self) -> bool {
        !self.host.starts_with(['[', '/']) && self.host.parse::<IpAddr>().is_err()
    }

    fn follows_port(&self) -> bool {
        let is_whole = self.host.starts_with(['/', '_']) || has_variable(&self.host);
        self.port.starts_with(['+', '-']) || self.port.is_empty() && !is_whole
    }

    fn address(&self, called: Option<u16>) -> String {
        let Self { host, port, .. } = self;
        let offset = port.parse::<i32>().unwrap_or(0);
        match called {
            _ if host.starts_with('/') => format!("unix:{host}"),
            _ if host.starts_with('_') && port.is_empty() => format!("srv://{host}"),
            Some(called) if self.follows_port() => {
                format!("{host}:{}", offset.saturating_add(called.into()))
            }
            _ if port.is_empty() => host.clone(),
            _ => format!("{host}:{port}"),
        }
    }
}

/// Whether a server gets the port that the client called.
pub fn follows_port(backend: &Section) -> bool {
    let entries = backend
        .peek("server")
        .into_iter()
        .chain(backend.peek("server-template"));
    entries
        .filter_map(|entry| parse(entry).ok())
        .any(|(server, _)| server.follows_port())
}

/// The server, and the words of its options.
fn parse<'a>(entry: Entry<'a>) -> Result<(Server<'a>, &'a [&'a str]), &'static str> {
    let (name, address, options) = match (entry.line.words[0], entry.args) {
        ("server", [name, address, options @ ..])
        | ("server-template", [name, _, address, options @ ..]) => (*name, *address, options),
        _ => return Err("a server needs a name and an address"),
    };
    let (host, port) = match address.split_once('@').unwrap_or(("", address)) {
        ("" | "unix", path) if path.starts_with('/') => (path.into(), ""),
        ("" | "ipv4" | "ipv6" | "tcp" | "tcp4" | "tcp6", address) => host_and_port(address),
        _ => return Err("evenkeel connects only to IP addresses, names and absolute Unix paths"),
    };
    let host = match &*host {
        "" | "*" | "0.0.0.0" => {
            entry.line.report(
                Level::Note,
                "this stands for the address that the client called, and became 127.0.0.1",
            );
            "127.0.0.1".into()
        }
        name if name.contains(['<', '{', '$', '%']) && !has_variable(name) => {
            return Err("this is a template's placeholder, not an address");
        }
        _ => host,
    };
    Ok((
        Server {
            entry,
            name,
            host,
            port,
            options: HashMap::new(),
        },
        options,
    ))
}

pub fn read<'a>(backend: &Section<'a>, budget: &Budget) -> Result<Vec<Server<'a>>, String> {
    budget.spend(200 * backend.lines.len())?;
    let (mut servers, mut defaults) = (Vec::new(), HashMap::new());
    for line in &backend.lines {
        if let Some(entry) = line.after("default-server") {
            read_options(entry.handled(), entry.args, &mut defaults);
        } else if let Some(entry) = line
            .after("server")
            .or_else(|| line.after("server-template"))
        {
            match parse(entry.handled()) {
                Ok((mut server, words)) => {
                    server.options = defaults.clone();
                    read_options(entry, words, &mut server.options);
                    if server.has("agent-check") {
                        line.report(
                            Level::Changed,
                            "evenkeel has no agent checks; see `weight_header` and `drain_status`",
                        );
                    }
                    servers.push(server);
                }
                Err(why) => line.report(Level::Changed, why),
            }
        }
    }
    Ok(servers)
}

/// An option that evenkeel has once for the pool. The first server's counts.
pub fn shared<'a>(
    servers: &[impl std::borrow::Borrow<Server<'a>>],
    option: &str,
    if_not: Level,
) -> Option<&'a str> {
    let value = servers.first()?.borrow().get(option);
    for server in servers
        .iter()
        .map(|it| it.borrow())
        .filter(|server| server.get(option) != value)
    {
        server.entry.line.report(
            if_not,
            format!("a pool's servers share one `{option}`, so this one has the first server's"),
        );
    }
    value
}

/// `None` if any server has no such limit.
pub fn largest(servers: &[Server], option: &str) -> Option<u32> {
    let limit = |server: &Server| {
        server
            .entry
            .tuning(server.get(option)?, number)
            .filter(|&limit| limit > 0)
    };
    let limits = Vec::from_iter(servers.iter().map(limit));
    let largest = limits
        .iter()
        .copied()
        .max()
        .flatten()
        .filter(|_| !limits.contains(&None));
    for (server, _) in servers
        .iter()
        .zip(limits)
        .filter(|(_, limit)| *limit != largest)
    {
        server.entry.line.report(
            Level::Note,
            format!("a pool's servers share one `{option}`, so this one has the highest"),
        );
    }
    largest
}

/// `called` is the listener's port, and `check_port` the pool's `check.port`.
pub fn write(
    backend: &Section,
    servers: &[Server],
    called: Option<u16>,
    check_port: Option<&Value>,
) -> Value {
    let weight = |server: &Server| match server.get("weight").map(number) {
        Some(Err(why)) => {
            server.entry.line.report(Level::Changed, why);
            1
        }
        weight => weight.and_then(Result::ok).unwrap_or(1).min(256),
    };
    let weights = Vec::from_iter(servers.iter().map(weight));
    let are_equal = weights
        .iter()
        .all(|weight| *weight == weights[0] && *weight > 0);
    let (all_backups, mut backups) = (backend.last("option allbackups").is_some(), 0);
    let mut names = HashMap::<_, u32>::new();
    Value::list(servers.iter().zip(&weights).map(|(server, &weight)| {
        let repeats = *names
            .entry(server.name)
            .and_modify(|count| *count += 1)
            .or_insert(1);
        let name = if repeats == 1 {
            server.name.into()
        } else {
            format!("{}-{repeats}", server.name)
        };
        let address = server.address(called);
        let is_srv = address.starts_with("srv:");
        let mut table = Table::of("name", name).with("address", address);
        table.set_some(
            "weight",
            Some(weight).filter(|&weight| !are_equal && !is_srv && weight != 10),
        );
        if server.has("backup") && is_srv {
            server.entry.line.report(
                Level::Changed,
                "SRV records give the priorities, so this is no backup",
            );
        } else if server.has("backup") {
            backups += 1;
            table.set("priority", if all_backups { 1 } else { backups });
        }
        if server.has("check") && check_port.is_none() {
            table.set_some(
                "check_port",
                server
                    .get("port")
                    .and_then(|port| number(port).ok())
                    .filter(|port| port.to_string() != server.port),
            );
        }
        table.set_unless("drained", server.has("disabled"), false);
        table
    }))
}
