//! Health checks, seen from outside.

#[path = "../support/mod.rs"]
mod support;

mod databases;
mod http;
mod http2;
mod packets;
mod privileges;
mod real_servers;
mod recipes;
mod schedule;
mod states;
mod steps;
mod tcp;
mod tls;
mod udp;
mod unreachable;
mod zones;

use std::{fmt::Display, net::SocketAddr};

use support::*;

/// For `evenkeel probe`: a timeout that only a broken probe reaches.
const PATIENT: &str = "check.interval = '20s'\ncheck.timeout = '20s'";
/// For `evenkeel probe`, where the probe is meant to time out.
const HASTY: &str = "check.timeout = '300ms'";
/// For layer-7 checks in a running process.
const BRISK: &str = "check.interval = '20ms'\ncheck.timeout = '20s'";

/// A listener at `front` and its pool `p`, with `keys` added to the pool's table.
fn config(protocol: &str, front: SocketAddr, servers: &[&dyn Display], keys: &str) -> String {
    let servers: Vec<_> = servers.iter().map(ToString::to_string).collect();
    format!(
        "workers = 1
        listeners.front = {{ protocol = '{protocol}', address = '{front}', pool = 'p' }}
        [pools.p]
        servers = {servers:?}
        {keys}"
    )
}

/// One server, ready for `evenkeel probe`. `keys` are lines of the pool's table.
fn one(protocol: &str, server: &dyn Display, keys: &[&str]) -> Launch {
    let keys = keys.join("\n");
    Launch::new(&config(protocol, free_address(), &[server], &keys))
}

#[track_caller]
fn passes(launch: Launch, reason: &str) {
    let text = launch.cli(&["probe"]).success().text();
    assert!(text.contains(reason), "no {reason:?} in {text}");
}

#[track_caller]
fn fails(launch: Launch, reason: &str) {
    let text = launch.cli(&["probe"]).exits(1).text();
    assert!(text.contains(reason), "no {reason:?} in {text}");
}

/// How many of a server's probes in pool `p` had this result.
fn results(lb: &Evenkeel, server: &dyn Display, result: &str) -> f64 {
    let server = server.to_string();
    let labels = [("pool", "p"), ("server", &server), ("result", result)];
    lb.metric("evenkeel_server_checks_total", &labels)
}

#[test]
fn probe_reports_every_server_or_those_of_one_pool() {
    let (up, down, unchecked) = (TcpServer::echo(), free_address(), free_address());
    let others = format!(
        "[pools.q]\nservers = ['{down}']\ncheck.type = 'tcp'
        [pools.r]\nservers = ['{unchecked}']\ncheck.type = 'none'"
    );
    let launch = one("tcp", &up, &[&others]);
    let text = launch.cli(&["probe"]).exits(1).stdout;
    let line = |server: SocketAddr| {
        let found = text.lines().find(|line| line.contains(&server.to_string()));
        found.unwrap_or_else(|| panic!("no {server} in {text}"))
    };
    assert!(line(up.address).contains("SYN+ACK"));
    assert!(line(down).contains("connection refused"));
    let text = launch.cli(&["probe", "p"]).success().stdout;
    assert!(text.contains(&up.to_string()) && !text.contains(&down.to_string()));
    launch.cli(&["probe", "r"]).success();
}
