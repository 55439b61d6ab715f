//! Works out a pool's servers from the file, the operators' changes and DNS.

use std::{collections::HashSet, net::SocketAddr, sync::Arc};

use super::overrides::ServerOverrides;
use crate::{
    config::{self, Config, Role, ServerAddress},
    discovery::{Discovery, Endpoint},
    pool::{Location, Spec},
};

fn is_name(address: &ServerAddress) -> bool {
    matches!(address, ServerAddress::Name(..) | ServerAddress::Srv(_))
}

pub fn names(config: &Config, overrides: &ServerOverrides) -> HashSet<ServerAddress> {
    let mut names = HashSet::new();
    for (pool, settings) in &config.pools {
        overrides.visit(pool, &settings.servers, |server| {
            names.extend(is_name(&server.address).then(|| server.address.clone()));
        });
    }
    names
}

/// In file order, with the absent addresses last.
pub fn specs(
    pool: &str,
    config: &config::Pool,
    overrides: &ServerOverrides,
    discovery: &Discovery,
) -> Vec<Spec> {
    let (mut specs, mut absent) = (Vec::with_capacity(config.servers.len()), Vec::new());
    overrides.visit(pool, &config.servers, |server| match &server.address {
        &ServerAddress::Ip(ip, port) => specs.push(literal(server, Location::new(ip, port))),
        ServerAddress::Zoned(ip, zone, port) => {
            let (ip, zone, port) = ((*ip).into(), Some(zone.clone()), *port);
            specs.push(literal(server, Location::Ip { ip, zone, port }))
        }
        ServerAddress::Unix(path) => specs.push(literal(server, Location::Unix(path.clone()))),
        address @ (ServerAddress::Name(name, _) | ServerAddress::Srv(name)) => {
            let stem = stem(server, name);
            let answer = discovery.answer(address).unwrap_or_default();
            specs.extend(answer.iter().map(|end| resolved(stem, server, end, false)));
            let left = discovery.absent(address);
            absent.extend(left.iter().map(|end| resolved(stem, server, end, true)));
        }
    });
    specs.append(&mut absent);
    if config.role() == Role::Primary {
        keep_one_family(&mut specs);
    }
    if specs.iter().any(|spec| spec.host.is_some()) {
        // A listed server that bears the name of a resolved one stands in for it.
        let listed = specs.iter().filter(|spec| spec.host.is_none());
        let mut taken: HashSet<_> = listed.map(|spec| spec.name.clone()).collect();
        specs.retain(|Spec { name, host, .. }| {
            host.is_none() || (!overrides.is_removed(pool, name) && taken.insert(name.clone()))
        });
    }
    specs
}

/// Leaves out the IPv6 addresses of names that have IPv4 ones: a primary with both would be its own
/// rival. Absent addresses count, so that a server never has both at once.
fn keep_one_family(specs: &mut Vec<Spec>) {
    let is_ipv4 = |spec: &Spec| spec.location.ip().is_some_and(|ip| ip.is_ipv4());
    let ipv4 = specs.iter().filter(|spec| is_ipv4(spec));
    let hosts: HashSet<_> = ipv4.filter_map(|spec| spec.host.clone()).collect();
    specs.retain(|spec| is_ipv4(spec) || spec.host.as_ref().is_none_or(|it| !hosts.contains(it)));
}

fn literal(server: &config::Server, location: Location) -> Spec {
    Spec {
        name: server.name.as_str().into(),
        location,
        host: None,
        check_port: server.check_port,
        weight: server.weight,
        priority: server.priority,
        drained: server.drained,
        weight_from_dns: false,
        absent: false,
    }
}

/// What the names of a DNS name's servers begin with.
fn stem<'a>(server: &'a config::Server, dns_name: &'a str) -> &'a str {
    match server.name == server.address.to_string() {
        true => dns_name,
        false => &server.name,
    }
}

/// Whether the file or an operator has removed a server that came from DNS.
pub fn is_removed(
    pool: &str,
    config: &config::Pool,
    overrides: &ServerOverrides,
    name: &str,
) -> bool {
    let (its_stem, mut listed) = (name.rsplit_once('@').map(|(stem, _)| stem), false);
    overrides.visit(pool, &config.servers, |server| {
        if let ServerAddress::Name(dns_name, _) | ServerAddress::Srv(dns_name) = &server.address {
            listed |= its_stem == Some(stem(server, dns_name));
        }
    });
    !listed || overrides.is_removed(pool, name)
}

fn resolved(stem: &str, server: &config::Server, end: &Endpoint, absent: bool) -> Spec {
    let name: Arc<str> = match end.port {
        Some(port) => format!("{stem}@{}", SocketAddr::new(end.ip, port)).into(),
        None => format!("{stem}@{}", end.ip).into(),
    };
    Spec {
        name,
        location: Location::new(end.ip, end.port),
        host: Some(end.host.clone()),
        check_port: server.check_port,
        weight: end.weight.unwrap_or(server.weight),
        priority: end.priority.unwrap_or(server.priority),
        drained: server.drained,
        weight_from_dns: end.weight.is_some(),
        absent,
    }
}

/// A pool's DNS names, each with its [version](Discovery::version) at one time.
pub struct NameVersions(Vec<(ServerAddress, Option<u64>)>);

impl NameVersions {
    pub fn of(
        pool: &str,
        config: &config::Pool,
        overrides: &ServerOverrides,
        discovery: &Discovery,
    ) -> Self {
        let mut answers = Vec::new();
        overrides.visit(pool, &config.servers, |server| {
            if is_name(&server.address) {
                answers.push((server.address.clone(), discovery.version(&server.address)));
            }
        });
        Self(answers)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn are_awaited(&self) -> bool {
        self.0.iter().any(|(_, version)| version.is_none())
    }

    pub fn have_addresses(&self, discovery: &Discovery) -> bool {
        let mut answers = self.0.iter().flat_map(|(name, _)| discovery.answer(name));
        answers.any(|answer| !answer.is_empty())
    }

    pub fn are_current(&self, discovery: &Discovery) -> bool {
        self.0
            .iter()
            .all(|(name, version)| *version == discovery.version(name))
    }

    /// The names that do not resolve, each with the reason.
    pub fn problems(&self, discovery: &Discovery) -> Vec<(String, String)> {
        let problem = |(name, _): &(ServerAddress, _)| {
            discovery.problem(name).map(|why| (name.to_string(), why))
        };
        self.0.iter().filter_map(problem).collect()
    }
}
