//! Rules for packets that must not be treated as our flows are.

use std::collections::BTreeSet;

use super::{
    ruleset::Ruleset,
    slots::Target,
    view::{Family, View, ports},
};
use crate::{
    check::PROBE_PRIORITY,
    config::{CheckKind, ListenAddress, Protocol},
};

/// Where TCP connections are forwarded from, and to.
pub type Route<'a> = (&'a ListenAddress, &'a BTreeSet<Target>);

/// Conntrack translates no segment that it finds invalid, such as one outside the window. Whoever
/// got it untranslated would answer with a reset, which ends the real connection.
pub fn drop_invalid(rules: &mut Ruleset, routes: &[Route]) -> Vec<String> {
    let mut list = BTreeSet::new();
    for &(at, servers) in routes {
        let (family, ports) = (Family::of(at.ip), ports(at));
        let (ip, digit) = (family.header(), family.digit());
        list.insert(match at.ip.is_unspecified() {
            true => format!("meta nfproto ipv{digit} tcp dport {ports} fib daddr type local drop"),
            false => format!("{ip} daddr {} tcp dport {ports} drop", at.ip),
        });
        for (name, with_port) in [("tcp_servers", true), ("tcp_hosts", false)] {
            let name = format!("{name}{digit}");
            let (key, more) = match with_port {
                true => (format!("{ip} saddr . tcp sport"), String::new()),
                false => (format!("{ip} saddr"), format!(" tcp sport {ports}")),
            };
            let fits = |it: &Target| Family::of(it.ip) == family && it.port.is_some() == with_port;
            if rules.fill_set(&name, &key, false, servers.iter().copied().filter(fits)) {
                list.insert(format!("{key} @{name}{more} drop"));
            }
        }
    }
    // A reset draws no answer, and a SYN-ACK may begin a connection that passes here one way only.
    let harmless = "tcp flags & (syn | rst) != 0 return".to_owned();
    [harmless].into_iter().chain(list).collect()
}

/// A forwarded flow is translated once, so it reaches a server even at a listener's own address.
/// The server's probes must do the same. Those of other pools follow the rules, as their traffic does.
pub fn pass_probes(rules: &mut Ruleset, views: &[View]) -> BTreeSet<String> {
    let (major, minor) = (PROBE_PRIORITY >> 16, PROBE_PRIORITY & 0xffff);
    let mut list = BTreeSet::new();
    for (view, check) in views.iter().filter_map(|it| Some((it, it.check?))) {
        let protocol = match check.kind {
            CheckKind::Ping => continue,
            CheckKind::Udp(..) => Protocol::Udp,
            _ => Protocol::Tcp,
        };
        let listeners = views.iter().filter(|it| it.listener.protocol == protocol);
        let addresses: Vec<_> = listeners.flat_map(|it| &it.listener.address).collect();
        let probed = view.servers.iter().filter_map(|server| {
            let own = view.check_ports.get(server).copied();
            let (ip, port) = (server.ip, own.or(check.port).or(server.port)?);
            let takes = |at: &&ListenAddress| {
                (at.ip == ip || at.ip.is_unspecified()) && at.ports.contains(&port)
            };
            let port = Some(port);
            addresses.iter().any(takes).then_some(Target { ip, port })
        });
        for family in Family::ALL {
            let name = format!("{}_probed{}", protocol.name(), family.digit());
            let key = format!("{} daddr . {} dport", family.header(), protocol.name());
            let members = probed.clone().filter(|it| Family::of(it.ip) == family);
            if rules.fill_set(&name, &key, false, members) {
                list.insert(format!(
                    "meta priority {major:x}:{minor:x} {key} @{name} return"
                ));
            }
        }
    }
    list
}
