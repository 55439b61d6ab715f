//! `bind` lines, grouped into listeners.

use std::net::IpAddr;

use super::tls;
use crate::import::{
    document::Table,
    report::{Level, Report},
    syntax::{Entry, File, Section, has_variable, host_and_port},
};

const MAX_BINDS: usize = 1000;
/// Options that change nothing for clients, by whether they take a value.
const HARMLESS: [&[&str]; 2] = [
    &[
        "defer-accept",
        "tfo",
        "transparent",
        "v4v6",
        "v6only",
        "ssl",
        "accept-proxy",
        "nolinger",
    ],
    &[
        "name",
        "id",
        "guid-prefix",
        "backlog",
        "maxconn",
        "nbconn",
        "mss",
        "nice",
        "process",
        "thread",
        "shards",
        "tcp-ut",
        "proto",
        "label",
        "idle-ping",
        "quic-cc-algo",
        "quic-socket",
        "user",
        "group",
        "mode",
    ],
];

#[derive(Default)]
pub struct Binding {
    /// Hosts and ports.
    sockets: Vec<(String, String)>,
    pub tls: Option<Table>,
    pub accepts_proxy_protocol: bool,
    pub has_quic: bool,
    /// It has a restriction that was not translated.
    pub is_unsafe: bool,
}

impl Binding {
    pub fn port(&self) -> Option<u16> {
        let (_, port) = self.sockets.first()?;
        port.parse()
            .ok()
            .filter(|_| self.sockets.iter().all(|(_, other)| other == port))
    }

    /// Without those that repeat another, or that a wildcard covers.
    pub fn addresses(&self) -> Vec<String> {
        let is_new = |&(at, (host, port)): &(usize, &(String, String))| {
            let wildcard = if host.starts_with('[') {
                "[::]"
            } else {
                "0.0.0.0"
            };
            let is_covered =
                host != wildcard && self.sockets.contains(&(wildcard.into(), port.clone()));
            !is_covered && !self.sockets[..at].contains(&self.sockets[at])
        };
        let spell = |(_, (host, port)): (_, &(String, String))| match port.is_empty() {
            true => host.clone(),
            false => format!("{host}:{port}"),
        };
        self.sockets
            .iter()
            .enumerate()
            .filter(is_new)
            .map(spell)
            .collect()
    }
}

pub fn read<'a>(
    file: &File<'a>,
    frontend: &Section<'a>,
    is_http: bool,
    by_port: bool,
    report: &Report,
) -> Vec<Binding> {
    // Before 1.6, the address could follow the section's name.
    let header = Entry {
        line: frontend.header,
        args: &frontend.header.words[2..],
    };
    let entries = frontend
        .all("bind")
        .into_iter()
        .chain(Some(header).filter(|it| it.first().contains(':')));
    let (mut bindings, mut quic, mut count) = (Vec::<Binding>::new(), Vec::new(), 0);
    for entry in entries {
        let restrictions = report.restrictions();
        let tls = options(file, entry, is_http);
        let is_unsafe = report.restrictions() > restrictions;
        let accepts_proxy_protocol = entry.args.contains(&"accept-proxy");
        for address in entry.first().split(',') {
            count += 1;
            let sockets = match sockets(address, entry.args.contains(&"v6only")) {
                _ if count > MAX_BINDS => Err("a section has at most 1000 addresses"),
                sockets => sockets,
            };
            let Ok(sockets) = sockets.map_err(|why| entry.line.report(Level::Changed, why)) else {
                continue;
            };
            if address.starts_with("quic") {
                quic.push((entry, sockets[0].1.clone()));
                continue;
            }
            let same = bindings.iter_mut().find(|it| {
                (&it.tls, it.accepts_proxy_protocol, it.is_unsafe)
                    == (&tls, accepts_proxy_protocol, is_unsafe)
                    && (!by_port || it.sockets[0].1 == sockets[0].1)
            });
            match same {
                Some(binding) => binding.sockets.extend(sockets),
                None => bindings.push(Binding {
                    sockets,
                    tls: tls.clone(),
                    accepts_proxy_protocol,
                    has_quic: false,
                    is_unsafe,
                }),
            }
        }
    }
    for (entry, port) in quic {
        let serves = |it: &&mut Binding| {
            is_http && it.tls.is_some() && it.sockets.iter().any(|(_, own)| *own == port)
        };
        match bindings.iter_mut().find(serves) {
            Some(binding) => binding.has_quic = true,
            None => entry.line.report(
                Level::Changed,
                "HTTP/3 needs an HTTPS listener on the same port",
            ),
        }
    }
    bindings
}

fn sockets(address: &str, is_v6_only: bool) -> Result<Vec<(String, String)>, &'static str> {
    let (family, address) = address.split_once('@').unwrap_or(("", address));
    if !["", "ipv4", "ipv6", "tcp", "tcp4", "tcp6", "quic4", "quic6"].contains(&family)
        || address.starts_with('/')
    {
        return Err("evenkeel listens only on IP addresses");
    }
    let (host, port) = host_and_port(address);
    let hosts = match &*host {
        _ if port.is_empty() && !has_variable(&host) => return Err("the address has no port"),
        "" | "*" if !family.ends_with('6') => vec!["0.0.0.0"],
        "" | "*" | "[::]" if is_v6_only => vec!["[::]"],
        "" | "*" | "[::]" => vec!["0.0.0.0", "[::]"],
        "0" => vec!["0.0.0.0"],
        "localhost" => vec!["127.0.0.1"],
        ip if has_variable(ip) || ip.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() => vec![ip],
        _ => return Err("a listener needs an IP address, not a name"),
    };
    Ok(hosts
        .into_iter()
        .map(|host| (host.into(), port.into()))
        .collect())
}

/// Reports the options that are lost, and gives the `tls` table.
fn options<'a>(file: &File<'a>, entry: Entry<'a>, is_http: bool) -> Option<Table> {
    let mut tls = tls::Options::new(file, entry.line);
    let mut words = entry.args.get(1..).unwrap_or_default();
    while let Some((&option, rest)) = words.split_first() {
        words = match option {
            _ if HARMLESS[0].contains(&option) => rest,
            _ if HARMLESS[1].contains(&option) => rest.get(1..).unwrap_or_default(),
            _ => tls.take(words).unwrap_or_else(|| {
                entry.line.report(
                    Level::Restriction,
                    format!("evenkeel has no option like `{option}`"),
                );
                rest.get(usize::from(matches!(option, "interface" | "namespace"))..)
                    .unwrap_or_default()
            }),
        };
    }
    entry.args.contains(&"ssl").then(|| tls.finish(is_http))
}
