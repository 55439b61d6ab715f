//! A pool's `servers`.

use std::collections::HashSet;

use super::{
    address::ServerAddress,
    name::check_name,
    print::prints,
    read::walk::{Table, Value},
    section::{Section, section},
    shape::{
        Keys, Shape,
        Shape::{Count, Flag, Text},
    },
    usage::Usage,
};

pub(super) const SERVER: Shape = Shape::Table(
    Keys(&[Server::KEYS]),
    r#""127.0.0.1:9001" or { address = "127.0.0.1:9001", weight = 10 }"#,
);

section! {
    pub struct Server in Context {
        /// HOST:PORT, srv://NAME or unix:/PATH.
        address: ServerAddress = Required, Text, read |_, address| address.cloned();
        /// Its name in logs, metrics and commands. By default, its address.
        name: String = Computed, Text,
            read |table, address| table
                .parse("name", |name| check_name(name).map(|()| name.to_owned()))
                .or_else(|| address.map(ToString::to_string)),
            print |server, _| (server.name != server.address.to_string()).then_some(&*server.name);
        /// Its share of the traffic. 0 sends it nothing new.
        weight: u32 = "10", Count(0, 1000), fits not_from_srv("weight");
        /// The lowest number with a usable server is used.
        priority: u32 = "0", Count(0, 65_535), fits not_from_srv("priority");
        /// The port to probe on this server. By default, check.port.
        check_port: Option<u16> = Unset, Count(1, 65_535), fits has_ports;
        /// Sends it nothing new, until an operator enables it.
        drained: bool = "false", Flag;
    }
}

/// The server's address, which may stand in place of its table. `None` after an error.
type Context<'a> = Option<&'a ServerAddress>;

fn not_from_srv(key: &str) -> impl Fn(&Context) -> Option<String> {
    move |address| {
        matches!(address, Some(ServerAddress::Srv(_)))
            .then(|| format!("the SRV records give each server's {key}; remove this key"))
    }
}

fn has_ports(address: &Context) -> Option<String> {
    matches!(address, Some(ServerAddress::Unix(_)))
        .then(|| "a Unix socket has no ports, and is probed itself; remove this key".into())
}

/// Why the listeners that use a pool cannot send to this server, as `"cause; fix"`.
pub(super) fn unreachable_by(usage: &Usage, address: &ServerAddress) -> Option<String> {
    let needs_proxy = |what| usage.needs_proxy(what, "set forwarding = \"proxy\" there");
    match address {
        ServerAddress::Zoned(..) => needs_proxy("a link-local server"),
        ServerAddress::Unix(_) => needs_proxy("a Unix socket").or_else(|| usage.needs_streams()),
        _ => None,
    }
}

prints! {
    Server => |server| server.lines(&Some(&server.address)).inline();
}

pub(super) fn read_all(table: Table, usage: &Usage) -> Vec<Server> {
    let usual_port = if table.has("tls") { 443 } else { 80 };
    let mut servers = Vec::with_capacity(table.items("servers").count());
    let mut values = Vec::with_capacity(servers.capacity());
    for value in table.items("servers") {
        if let Some(server) = server(value, usage, usual_port) {
            servers.push(server);
            values.push(value);
        }
    }
    let mut names = HashSet::with_capacity(servers.len());
    for (Server { name, .. }, value) in servers.iter().zip(values) {
        if !names.insert(name) {
            value.fail(format_args!(
                "the pool already has a server {name:?}; remove one, or give each its own `name`"
            ));
        }
    }
    servers
}

fn server(value: Value, usage: &Usage, usual_port: u16) -> Option<Server> {
    let address = |text: &str| {
        let address: ServerAddress = text.parse()?;
        if let Some(message) = unreachable_by(usage, &address) {
            return Err(message);
        }
        let is_behind_range =
            usage.single_port.is_none() && (usage.range_start.is_some() || usage.unsure);
        match address.lacks_port() && !is_behind_range {
            true => Err(format!(
                "{text:?} has no port, which only works behind a port range; write it like \"{address}:{usual_port}\""
            )),
            false => Ok(address),
        }
    };
    let (table, address) = match value.raw().is_str() {
        true => (value.as_empty_table(), value.parse(address)),
        false => {
            let table = value.table()?;
            (table, table.parse("address", address))
        }
    };
    Server::read_keys(table, &address.as_ref())
}
