//! What can be told from the file: its rules, and whether this host could run them.

use std::{collections::BTreeSet, fs, net::IpAddr};

use rustix::thread::{CapabilitySet, capabilities, capability_is_in_ambient_set};

use super::{
    nft, render,
    ruleset::{Counts, table_name},
    slots::{Row, Target, Usable},
    view::{self, Family, View},
};
use crate::config::{Config, Forwarding, Listener, Pool, ServerAddress};

/// Says what kernel forwarding lacks here, and how to provide it. Changes nothing.
pub async fn preflight(config: &Config) -> Result<(), String> {
    if listeners(config).next().is_none() {
        return Ok(());
    }
    let mut problems = Vec::from_iter(privilege_problem());
    if nft::find().is_none() {
        problems.push("the nft program: install the nftables package".into());
    }
    for family in Family::ALL {
        let key = ["net.ipv4.ip_forward", "net.ipv6.conf.all.forwarding"][family as usize];
        if listeners(config).any(|(_, listener, _)| family.is_used_by(listener))
            && !is_on(&format!("/proc/sys/{}", key.replace('.', "/")))
        {
            problems.push(format!("IP forwarding: run `sysctl -w {key}=1`"));
        }
    }
    for (name, listener, pool) in listeners(config) {
        problems.extend(address_problems(name, listener, pool, routes_loopback()));
    }
    if !problems.is_empty() {
        let lines = problems
            .iter()
            .map(|p| format!("kernel forwarding needs {p}"));
        return Err(lines.collect::<Vec<_>>().join("\n"));
    }
    let tried = nft::check(&rules(config, "trial")).await;
    tried.map_err(|reason| format!("kernel forwarding cannot install its rules: {reason}"))
}

/// The `nft` script for this file, as if every server with a literal address were healthy.
pub fn rules(config: &Config, instance: &str) -> String {
    let parts: Vec<_> = listeners(config)
        .map(|(name, listener, pool)| {
            let rows = Family::ALL.map(|family| Row::new(pool.strategy, &usable(pool, family)));
            (view::id(name, listener.protocol), listener, pool, rows)
        })
        .collect();
    if parts.is_empty() {
        return "# No listener has forwarding = \"kernel\".\n".into();
    }
    let views = parts.iter().map(|(id, listener, pool, rows)| {
        let servers = pool.servers.iter().filter_map(|s| literal(&s.address));
        let reachable = |server: &Target| Family::of(server.ip).is_used_by(listener);
        View {
            id,
            listener,
            check: pool.check.as_ref(),
            rows: rows.each_ref(),
            servers: servers.filter(reachable).collect(),
            check_ports: (pool.servers.iter())
                .filter_map(|it| literal(&it.address).zip(it.check_port))
                .collect(),
        }
    });
    let rules = render::table(&views.collect::<Vec<_>>(), &[], true);
    rules.replacement(&table_name(instance), &Counts::new())
}

fn listeners(config: &Config) -> impl Iterator<Item = (&str, &Listener, &Pool)> {
    config.listeners.iter().filter_map(|(name, listener)| {
        let pool = config.pools.get(listener.pool.as_ref()?)?;
        (listener.forwarding == Forwarding::Kernel).then_some((&**name, &**listener, &**pool))
    })
}

fn literal(address: &ServerAddress) -> Option<Target> {
    match *address {
        ServerAddress::Ip(ip, port) => Some(Target { ip, port }),
        _ => None,
    }
}

fn usable(pool: &Pool, family: Family) -> Vec<Usable> {
    let servers = pool.servers.iter().filter_map(|server| {
        let target = literal(&server.address)?;
        (Family::of(target.ip) == family && server.weight > 0).then_some((server, target))
    });
    let first = servers.clone().map(|(server, _)| server.priority).min();
    let servers = servers.filter(|(server, _)| Some(server.priority) == first);
    let usable = servers.map(|(server, target)| Usable {
        name: server.name.as_str().into(),
        target,
        weight: server.weight,
    });
    usable.collect()
}

/// Each completes the sentence "kernel forwarding needs".
pub fn address_problems(
    name: &str,
    listener: &Listener,
    pool: &Pool,
    routes_loopback: bool,
) -> BTreeSet<String> {
    let literals = pool.servers.iter().filter_map(|s| literal(&s.address));
    let ips: Vec<IpAddr> = literals.map(|target| target.ip).collect();
    let mut problems = BTreeSet::new();
    for at in &listener.address {
        let family = Family::of(at.ip);
        let mut reachable = ips.iter().filter(|&&ip| Family::of(ip) == family);
        let Some(server) = reachable.find(|ip| ip.is_loopback() != at.ip.is_loopback()) else {
            continue;
        };
        let path = format!("listener {name:?} on {} to reach {server}", at.ip);
        if family == Family::V6 {
            problems.insert(format!(
                "other addresses for {path}, as ::1 cannot be routed to or from the network"
            ));
        } else if !routes_loopback {
            problems.insert(format!(
                "route_localnet for {path}: run `sysctl -w net.ipv4.conf.all.route_localnet=1`"
            ));
        }
    }
    problems
}

fn privilege_problem() -> Option<String> {
    const FIX: &str = "run as root, or with AmbientCapabilities=CAP_NET_ADMIN under systemd";
    let admin = CapabilitySet::NET_ADMIN;
    if !capabilities(None).is_ok_and(|sets| sets.effective.contains(admin)) {
        return Some(format!("CAP_NET_ADMIN: {FIX}"));
    }
    // Raising it ourselves would hand it to whatever `nft` a user puts on their PATH.
    let inherited =
        rustix::process::geteuid().is_root() || capability_is_in_ambient_set(admin) == Ok(true);
    (!inherited).then(|| {
        format!("CAP_NET_ADMIN in the ambient set, as nft inherits no file capability: {FIX}")
    })
}

/// Which interface the traffic takes is not known here, so any will do.
fn routes_loopback() -> bool {
    let interfaces = fs::read_dir("/proc/sys/net/ipv4/conf").into_iter();
    let mut folders = interfaces.flatten().flatten().map(|entry| entry.path());
    folders.any(|folder| is_on(&format!("{}/route_localnet", folder.display())))
}

fn is_on(path: &str) -> bool {
    fs::read_to_string(path).is_ok_and(|text| text.trim() != "0")
}
