//! Checks against real PostgreSQL, MariaDB, MySQL, Redis and dnsmasq. They need root.

#[path = "../support/streams.rs"]
mod streams;
#[path = "../support/mod.rs"]
mod support;

mod dns;
mod failover;
mod mariadb_failover;
mod mysql;
mod postgres;
mod queue;
mod recipe;
mod redis;
mod servers;
mod upgrades;

use std::{fmt::Display, net::SocketAddr};

use support::*;

const PASSWORD: &str = "s3cret wörd";
const LOGIN: &str = "password_file = 'password'";
const WRONG_LOGIN: &str = "password_file = 'wrong'";

/// A pool `p` of these servers. `keys` are lines of its check's table.
fn checking(servers: &[impl Display], keys: &[&str]) -> Launch {
    let servers = Vec::from_iter(servers.iter().map(ToString::to_string));
    let (front, keys) = (free_address(), keys.join("\n"));
    let timeout = if keys.contains("timeout = '") {
        ""
    } else {
        "timeout = '20s'"
    };
    let config = format!(
        "workers = 1
        listeners.front = {{ protocol = 'tcp', address = '{front}', pool = 'p' }}
        [pools.p]
        servers = {servers:?}
        fail_open = false
        [pools.p.check]
        {timeout}
        {keys}"
    );
    Launch::new(&config)
        .file("password", format!("{PASSWORD}\n"))
        .file("wrong", "guess")
}

#[track_caller]
fn probe(launch: Launch, code: i32, reason: &str) {
    let text = launch.cli(&["probe"]).exits(code).text();
    assert!(text.contains(reason), "no {reason:?} in {text}");
    assert!(
        !text.contains("s3cret") && !text.contains("guess"),
        "{text}"
    );
}

#[track_caller]
fn passes(server: impl Display, keys: &[&str], reason: &str) {
    probe(checking(&[server], keys), 0, reason);
}

#[track_caller]
fn fails(server: SocketAddr, keys: &[&str], reason: &str) {
    probe(checking(&[server], keys), 1, reason);
}

/// Runs until `count` probes have had this result and none the other, and leaves none half done.
#[track_caller]
fn probe_often(server: SocketAddr, keys: &[&str], result: &str, count: u32) {
    let lb = checking(&[server], &[keys, &["interval = '10ms'"]].concat()).start_alive();
    let total = |labels: &[(&str, &str)]| lb.metric("evenkeel_server_checks_total", labels);
    for goal in (0..=count).step_by(20) {
        eventually("more probes end", || {
            total(&[("result", result)]) >= goal.into()
        });
    }
    let metrics = lb.metrics();
    let of = |labels: &[(&str, &str)]| metrics.get("evenkeel_server_checks_total", labels);
    assert_eq!(
        of(&[]),
        of(&[("result", result)]),
        "{}",
        lb.server("p", server)
    );
    lb.cli(&["remove", "p", &server.to_string()]).success();
    // One that is in flight runs to its end.
    eventually("the last probe ends", || {
        !run(&[
            "ss",
            "-Htn",
            "state",
            "established",
            "dst",
            &server.to_string(),
        ])
        .success()
        .stdout
        .contains(':')
    });
}

#[track_caller]
fn fails_while_frozen(process: &mut Daemon, server: SocketAddr, keys: &[&str], reason: &str) {
    process.signal(Signal::STOP);
    let launch = checking(&[server], &[keys, &["timeout = '300ms'"]].concat());
    let output = launch.cli(&["probe"]);
    process.signal(Signal::CONT);
    let text = output.exits(1).text();
    assert!(text.contains(reason), "no {reason:?} in {text}");
}
