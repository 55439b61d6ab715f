//! Listeners and their usable servers, as nftables rules.

use ipnet::IpNet;

use super::{
    conntrack::LABEL,
    guard::{self, Route},
    refusals::{self, Symptom},
    ruleset::{Chain, Collection, Ruleset},
    slots::Target,
    view::{Family, View, map_name, ports, set_name},
};
use crate::config::Protocol;

/// The kernel holds a flow's timeout in 31 bits of clock ticks.
const LONGEST_IDLE: u64 = 20 * 24 * 3600;

/// Without `listening`, open flows go on and no new one starts. `draining` are the TCP addresses
/// that are no longer listened on, but still have connections.
pub fn table(views: &[View], draining: &[Route], listening: bool) -> Ruleset {
    let mut addresses: Vec<_> = views
        .iter()
        .flat_map(|view| view.listener.address.iter().map(move |at| (view, at)))
        .collect();
    addresses.sort_by_key(|(_, at)| at.ip.is_unspecified());

    let tcp = addresses
        .iter()
        .filter(|it| it.0.listener.protocol == Protocol::Tcp);
    let mut routes: Vec<Route> = tcp.map(|&(view, at)| (at, &view.servers)).collect();
    routes.extend(draining);

    let [mut remote, mut local, mut masquerade, mut count] = [const { Vec::new() }; 4];
    for (view, at) in addresses {
        let (id, protocol, family) = (view.id, view.listener.protocol.name(), Family::of(at.ip));
        let (ip, digit, ports) = (family.header(), family.digit(), ports(at));
        let (new, old) = if at.ip.is_unspecified() {
            let family = format!("meta nfproto ipv{digit}");
            (format!("{family} fib daddr type local"), family)
        } else {
            let address = format!("{ip} daddr {}", at.ip);
            (address.clone(), format!("ct original {address}"))
        };
        if listening {
            let rule = format!("{protocol} dport {ports} {new} goto {id}_pick{digit}");
            remote.push(rule.clone());
            local.push(rule);
        }
        let flow = format!("meta l4proto {protocol} {old} ct original proto-dst {ports}");
        count.push(format!("{flow} goto {id}_count"));
        if !view.listener.preserve_source {
            masquerade.push(format!("{flow} masquerade"));
        } else {
            if family == Family::V4 {
                // No server could reply to that address.
                masquerade.push(format!("{flow} ip saddr 127.0.0.0/8 masquerade"));
            }
            masquerade.push(format!("{flow} return"));
        }
    }
    // Translation comes before the kernel's own check, and would open loopback to the network.
    let guards = ["ip daddr 127.0.0.0/8 return", "ip6 daddr ::1 return"];
    remote.splice(..0, guards.map(String::from));

    let mut rules = Ruleset::default();
    local.splice(..0, guard::pass_probes(&mut rules, views));
    let invalid = guard::drop_invalid(&mut rules, &routes);
    for view in views {
        count.extend(refusals::counting(&mut rules, view, Symptom::Error));
    }
    let ours = format!("ct label {LABEL}");
    let mut chain = |name: &str, hook, list| {
        let chain = Chain { hook, rules: list };
        rules.chains.insert(name.into(), chain);
    };
    // Just ahead of the usual NAT priorities, so that the order is defined.
    let hook = Some("type nat hook prerouting priority -105");
    chain("from_network", hook, remote);
    chain(
        "from_host",
        Some("type nat hook output priority -105"),
        local,
    );
    let hook = Some("type nat hook postrouting priority 95");
    let rule = format!("{ours} oif != lo goto hide_clients");
    chain("to_servers", hook, vec![rule]);
    chain("hide_clients", None, masquerade);
    // Each packet passes one of these two, once.
    let hook = Some("type filter hook postrouting priority 90");
    let stray = "ct state invalid goto invalid_packets".to_owned();
    chain(
        "leaving",
        hook,
        vec![format!("{ours} goto count"), stray.clone()],
    );
    let hook = Some("type filter hook input priority 90");
    let rule = format!("{ours} iif != lo goto count");
    chain("arriving", hook, vec![rule, stray]);
    chain("invalid_packets", None, invalid);
    chain("count", None, count);

    for view in views {
        add_counting(&mut rules, view);
        for family in Family::ALL {
            if family.is_used_by(view.listener) {
                add_picking(&mut rules, view, family);
            }
        }
    }
    rules
}

fn add_counting(rules: &mut Ruleset, view: &View) {
    let (id, protocol) = (view.id, view.listener.protocol.name());
    for counter in ["in", "out", "accepted", "denied", "unserved"] {
        rules.counters.insert(format!("{id}_{counter}"));
    }
    let mut list = refusals::counting(rules, view, Symptom::Reply);
    list.extend([
        format!("ct direction reply counter name {id}_out return"),
        format!("counter name {id}_in"),
        // Only a flow's first packet is not confirmed yet.
        "ct status confirmed return".into(),
        format!("counter name {id}_accepted"),
    ]);
    let (with_port, portless): (Vec<_>, Vec<_>) =
        view.servers.iter().partition(|s| s.port.is_some());
    for &server in with_port.into_iter().chain(portless) {
        let name = set_name(id, server);
        let key = key(Family::of(server.ip), protocol, server.port.is_some());
        if !rules.sets.contains_key(&name) {
            list.push(format!("{key} @{name} return"));
        }
        rules.fill_set(&name, &key, true, [server]);
    }
    add_chain(rules, format!("{id}_count"), list);
}

fn add_picking(rules: &mut Ruleset, view: &View, family: Family) {
    let (id, listener, row) = (view.id, view.listener, view.rows[family as usize]);
    let (ip, digit, protocol) = (family.header(), family.digit(), listener.protocol.name());
    let tcp = listener.protocol == Protocol::Tcp;
    let refuse = if tcp { "reject with tcp reset" } else { "drop" };

    let mut list = Vec::new();
    if tcp {
        // The middle of a connection that conntrack does not know: one that was cut, or one that
        // a proxy listener on this port accepted earlier and still serves.
        let middle = "tcp flags & (syn | ack) != syn";
        list.push(format!("{middle} fib daddr type local accept"));
        list.push(format!("{middle} {refuse}"));
    }
    let denied = format!("counter name {id}_denied {refuse}");
    if let Some(deny) = networks(&listener.deny, family) {
        list.push(format!("{ip} saddr {deny} {denied}"));
    }
    if let Some(allow) = &listener.allow {
        list.push(match networks(allow, family) {
            Some(allow) => format!("{ip} saddr != {allow} {denied}"),
            None => denied,
        });
    }

    let idle = listener.idle().as_millis().div_ceil(1000);
    let idle = idle.clamp(1, LONGEST_IDLE.into());
    let timeout = format!("{id}_idle{digit}_{idle}");
    let states = if tcp {
        // A half-closed connection is in `close_wait`, which the kernel gives only a minute.
        format!("established: {idle}, close_wait: {idle}")
    } else {
        format!("unreplied: {idle}, replied: {idle}")
    };
    let policy = format!("protocol {protocol}; l3proto {ip}; policy = {{ {states} }};");
    rules.timeouts.insert(timeout.clone(), policy);

    if row.slots.is_empty() {
        list.push(format!("counter name {id}_unserved {refuse}"));
    } else {
        list.push(format!("ct label set {LABEL} ct timeout set \"{timeout}\""));
        for with_port in [true, false] {
            let fits = |target: &Target| target.port.is_some() == with_port;
            let mut slots: Vec<_> = row.slots.iter().map(|&t| Some(t).filter(fits)).collect();
            if !with_port && !row.hashed {
                // This rule's own count moves only when the one before finds its slot empty.
                slots.retain(Option::is_some);
            }
            if slots.iter().all(Option::is_none) {
                continue;
            }
            let slot = if row.hashed {
                // Without a seed, each kernel would choose its own.
                format!("jhash {ip} saddr mod {} seed 0x6b65656c", slots.len())
            } else {
                format!("numgen inc mod {}", slots.len())
            };
            let name = map_name(id, with_port, family);
            list.push(format!(
                "meta l4proto {protocol} dnat {ip} to {slot} map @{name}"
            ));
            let key = key(family, protocol, with_port);
            let map = Collection {
                declaration: format!("typeof numgen inc mod 2 : {key};"),
                content: slots,
            };
            rules.maps.insert(name, map);
        }
        // Only a packet that races a transaction gets here, and its sender tries again.
        list.push("drop".into());
    }
    add_chain(rules, format!("{id}_pick{digit}"), list);
}

fn add_chain(rules: &mut Ruleset, name: String, list: Vec<String>) {
    let chain = Chain {
        hook: None,
        rules: list,
    };
    rules.chains.insert(name, chain);
}

fn key(family: Family, protocol: &str, with_port: bool) -> String {
    if with_port {
        format!("{} daddr . {protocol} dport", family.header())
    } else {
        format!("{} daddr", family.header())
    }
}

/// Merged, since nftables refuses a set whose ranges overlap.
fn networks(all: &[IpNet], family: Family) -> Option<String> {
    let merged = IpNet::aggregate(&all.to_vec()).into_iter();
    let ours = merged.filter(|net| Family::of(net.addr()) == family);
    let ours: Vec<_> = ours.map(|net| net.to_string()).collect();
    (!ours.is_empty()).then(|| format!("{{ {} }}", ours.join(", ")))
}
