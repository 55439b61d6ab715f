//! `drain --wait` and `enable --wait`, and the manual's script for a rolling deployment.

use std::{
    fs,
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use super::*;

/// A pool `back` of the one server `a`.
fn one_server(protocol: &str, address: impl std::fmt::Display) -> Setup {
    let servers = format!("servers = [{{ name = 'a', address = '{address}' }}]");
    Setup::new(protocol).pool(&servers)
}

#[test]
fn at_the_timeout_a_drain_fails_or_with_close_resets_what_is_left() {
    let a = TcpServer::echo();
    let (lb, front) = one_server("tcp", &a).top("drain_timeout = '50ms'").start();
    for timeout in [&["--timeout", "0s"][..], &[]] {
        let mut open = connect(front);
        assert_echoes(&mut open);
        let failed = lb.cli(&["drain", "back", "a", "--wait", "--timeout", "50ms"]);
        let errors = failed.exits(1).stderr;
        assert!(errors.contains("a was the last usable server of pool back"));
        assert!(errors.contains("back/a still has 1 connection after 50ms"));
        assert_echoes(&mut open);

        let closed = lb.cli(&[&["drain", "back", "a", "--wait", "--close"], timeout].concat());
        assert_eq!(closed.success().stderr, "");
        assert!(is_closed(&mut open));
        lb.cli(&["enable", "back", "a", "--wait"]).success();
    }
    lb.cli(&["drain", "back", "a", "--close"]).exits(2);
    let error = lb.cli(&["drain", "back", "a", "--wait", "--timeout", "5"]);
    assert!(error.exits(2).stderr.contains("needs a unit"));
}

#[test]
fn a_drain_that_someone_undoes_fails() {
    let a = TcpServer::echo();
    let (lb, front) = one_server("tcp", &a).start();
    let mut open = connect(front);
    assert_echoes(&mut open);
    let drain = lb.spawn_cli(&["drain", "back", "a", "--wait"]);
    drain.wait_for_output("1 connection left");
    lb.cli(&["enable", "back", "a"]).success();
    assert!(drain.finish().exits(1).stderr.contains("enabled again"));
}

#[test]
fn enable_waits_for_a_new_probe_although_the_server_still_counts_as_healthy() {
    let a = HttpServer::start("a");
    let check = "check = { path = '/healthz', initial = 'first_probe', interval = '1h', \
                 timeout = '10s', unhealthy_threshold = 100 }";
    let (lb, front) = one_server("http", &a).pool(check).start();
    lb.cli(&["drain", "back", "a"]).success();
    a.set_healthy(false);
    let waiting = lb.spawn_cli(&["enable", "back", "a", "--wait"]);
    waiting.wait_for_output("status 503");
    drop(waiting);
    lb.upgrade();
    let failed = lb.cli(&["enable", "back", "a", "--wait", "--timeout", "10ms"]);
    assert!(failed.exits(1).stderr.contains("status 503"));
    assert_eq!(get(front, "/").status, 503);

    a.set_healthy(true);
    lb.cli(&["enable", "back", "a", "--wait"]).success();
    assert_eq!(get(front, "/").text(), "a");
}

/// Stands for the deployment of one server: it returns once the server is down, and the test brings
/// that back later.
const DEPLOY: &str = r#"touch "$1.stop"; until [ -e "$1.stopped" ]; do sleep 0.01; done"#;

#[test]
fn the_manuals_script_replaces_every_server_under_load_with_no_failed_request() {
    let manual = include_str!("../../docs/rolling-deployment.md");
    let script = manual
        .split("```sh\n")
        .find(|it| it.starts_with("#!/bin/sh"));
    let script = script.unwrap().split("```").next().unwrap();
    let names = ["a", "b", "c"];
    let addresses = names.map(|_| free_address());
    let mut servers = addresses.map(|at| Some(HttpServer::start_at("old", at, None)));
    servers.iter().flatten().for_each(|it| it.set_delay(ms(5)));
    let list = names.iter().zip(addresses);
    let list = list.map(|(name, at)| format!("{{ name = '{name}', address = '{at}' }},"));
    // Neither retries nor the check hide a server that is down.
    let setup = Setup::new("http").pool("retries = 0");
    let setup = setup.pool(&format!("servers = [{}]", String::from_iter(list)));
    let (lb, front) = setup
        .pool("check = { path = '/healthz', initial = 'healthy', interval = '200ms', timeout = '10s', unhealthy_threshold = 100 }")
        .start();
    lb.write("roll", script);
    lb.write("deploy", DEPLOY);

    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let (mut client, start) = (Conn::open(front), std::time::Instant::now());
                while !done.load(Relaxed) && start.elapsed() < PATIENCE * 3 {
                    assert_eq!(client.request("POST", "/", &[], b"x").status, 200);
                }
            });
        }
        let folder = Path::new(BINARY).parent().unwrap().display();
        let mut roll = command(&["sh", "roll", "back", "a b c", "sh", "deploy"]);
        roll.env(
            "PATH",
            format!("{folder}:{}", std::env::var("PATH").unwrap()),
        );
        let roll = Daemon::spawn(roll.current_dir(lb.path("")));
        for ((name, at), server) in names.iter().zip(addresses).zip(&mut servers) {
            eventually("its turn", || lb.path(&format!("{name}.stop")).exists());
            *server = None;
            fs::write(lb.path(&format!("{name}.stopped")), "").unwrap();
            lb.wait_for_server("back", name, "drained", false);
            *server = Some(HttpServer::start_at("new", at, None));
        }
        roll.finish().success();
        done.store(true, Relaxed);
    });
    assert!((0..6).all(|_| get(front, "/").text() == "new"));
}
