//! What the next start takes from `state_file`.

use std::{
    fs,
    sync::atomic::{AtomicU32, Ordering::SeqCst},
    thread,
    time::Duration,
};

use serde_json::Value;

use crate::{
    BEARER, TOKEN_FILE, name_behind,
    names::{asking, settable},
    state_disk::{STATE, STATE_FILE, age, crash, saved},
    support::*,
};

/// With this, a server whose health was not restored is `detecting` for the rest of the test.
const SLOW_CHECK: &str = "check = { path = '/healthz', interval = '1m', healthy_threshold = 50 }";

#[test]
fn after_a_crash_the_first_connection_is_served_by_a_healthy_server() {
    let [down, up] = ["down", "up"].map(HttpServer::start);
    down.set_healthy(false);
    let setup = Setup::new("http").server(&down).server(&up);
    let setup = setup.top(STATE_FILE).pool("strategy = 'failover'");
    let (lb, front) = setup.pool(QUICK_HTTP_CHECK).start();
    lb.wait_for_health("back", &down, "unhealthy");
    lb.wait_for_health("back", &up, "healthy");
    let has = |state| saved(&lb).contains(&format!("\"{state}\""));
    eventually("both are saved", || has("healthy") && has("unhealthy"));
    let since = lb.server("back", &down)["since"].clone();

    crash(&lb);
    lb.rewrite(&setup.pool(SLOW_CHECK).text());
    lb.spawn_again();
    let first = wait_for("the port opens", || try_connect(front).ok());
    assert_eq!(Conn::new(first).get("/").text(), "up");
    lb.wait_until_ready();
    assert_eq!(lb.server("back", &down)["since"], since);

    crash(&lb);
    age(&lb);
    lb.spawn_again();
    lb.wait_until_alive();
    assert_eq!(lb.server("back", &up)["health"], "detecting");
}

#[test]
fn an_open_circuit_outlasts_a_crash_but_not_a_long_stop() {
    let bad = HttpServer::start("bad");
    bad.set_status(500);
    let setup = Setup::new("http").server(&bad).server(free_address());
    let setup = setup.top(STATE_FILE).pool("strategy = 'failover'");
    let breaker = "breaker = { consecutive_failures = 1, open_duration = '10m' }";
    let (lb, front) = setup.pool(breaker).start();
    eventually("the first write", || !saved(&lb).is_empty());
    assert_eq!(get(front, "/").status, 500);
    eventually("the circuit is saved", || saved(&lb).contains("\"open\""));
    for state in ["open", "closed"] {
        crash(&lb);
        if state == "closed" {
            age(&lb);
        }
        lb.spawn_again();
        lb.wait_until_ready();
        assert_eq!(lb.server("back", &bad)["circuit"], state);
    }
}

#[test]
fn every_acknowledged_drain_outlasts_a_kill_at_a_random_moment() {
    const SERVERS: u32 = 400;
    let address = free_address();
    let list = (0..SERVERS).map(|n| format!("{{ name = 's{n}', address = '{address}' }},"));
    let list = format!("servers = [{}]", String::from_iter(list));
    let setup = Setup::new("tcp")
        .top(STATE_FILE)
        .top(TOKEN_FILE)
        .pool(&list);
    let lb = crate::start_with_token(&setup);
    let (mut random, acknowledged) = (fastrand::Rng::with_seed(1), AtomicU32::new(0));
    for _ in 0..8 {
        let first = acknowledged.load(SeqCst);
        thread::scope(|scope| {
            scope.spawn(|| {
                for n in first..first + SERVERS / 8 {
                    let path = format!("/api/v1/pools/back/servers/s{n}");
                    let drain = |stream| {
                        Conn::new(stream).try_request(
                            "PATCH",
                            &path,
                            &BEARER,
                            br#"{"drained":true}"#,
                        )
                    };
                    match try_connect(lb.admin).and_then(drain) {
                        Ok(response) if response.status == 200 => acknowledged.store(n + 1, SeqCst),
                        _ => break,
                    }
                }
            });
            eventually("a drain", || acknowledged.load(SeqCst) > first);
            thread::sleep(Duration::from_micros(random.u64(..40_000)));
            crash(&lb);
        });
        lb.spawn_again();
        lb.wait_until_ready();
        let pool = lb.pool("back");
        let servers = &pool["servers"].as_array().unwrap()[..acknowledged.load(SeqCst) as usize];
        assert!(servers.iter().all(|server| server["drained"] == true));
    }
}

#[test]
fn operators_changes_apply_at_any_age_unless_the_file_has_changed_that_setting() {
    let [kept, changed, removed] = [(); 3].map(|()| free_address());
    let base = Setup::new("tcp").top(STATE_FILE).pool("breaker = {}");
    let base = base.server(kept).server(removed);
    let (lb, _) = base.weighted(changed, 10).start();
    let [kept, changed_name, removed] = [kept, changed, removed].map(|it| it.to_string());
    for command in [
        &["weight", "back", &kept, "3"][..],
        &["circuit", "back", &kept, "forced_open"],
        &["weight", "back", &changed_name, "3"],
        &["drain", "back", &changed_name],
        &["remove", "back", &removed],
        &["add", "back", "127.0.0.1:1", "--name", "added"],
    ] {
        lb.cli(command).success();
    }
    lb.stop();
    age(&lb);
    lb.rewrite(&base.weighted(changed, 20).text());
    lb.spawn_again();
    lb.wait_until_ready();
    assert_eq!(lb.server("back", &kept)["weight"], 3);
    assert_eq!(lb.server("back", &kept)["circuit"], "forced_open");
    assert_eq!(lb.server("back", changed)["weight"], 20);
    assert_eq!(lb.server("back", changed)["drained"], true);
    assert_eq!(lb.server("back", &removed), Value::Null);
    assert_eq!(lb.server("back", "added")["address"], "127.0.0.1:1");
    assert!(!lb.log().contains("server added"));
}

#[test]
fn dns_results_serve_while_the_nameserver_is_silent_unless_they_are_old() {
    let port = free_port();
    let _server = TcpServer::named_at("a", ([127, 0, 0, 2], port).into());
    let (dns, host) = settable(2);
    let setup = asking(&dns)
        .top(STATE_FILE)
        .server(format!("web.test:{port}"));
    let (lb, front) = setup.start();
    let name = format!("web.test@127.0.0.2:{port}");
    lb.cli(&["weight", "back", &name, "3"]).success();
    host.store(0, SeqCst);
    crash(&lb);
    lb.spawn_again();
    lb.wait_until_ready();
    assert_eq!(name_behind(front), "a");

    crash(&lb);
    age(&lb);
    lb.spawn_again();
    lb.wait_until_alive();
    assert_eq!(lb.server("back", &name), Value::Null);
    host.store(2, SeqCst);
    lb.wait_for_server("back", &name, "weight", 3);
}

#[test]
fn the_first_format_is_read() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/src/runtime/state_file");
    let read = |name| fs::read_to_string(format!("{folder}/{name}")).unwrap();
    let (dns, _) = settable(0);
    let probes = format!("check = {{ port = {},", free_port());
    let config = read("v1.toml").replace("check = {", &probes);
    let config = format!("dns.nameservers = '{dns}'\n{config}");
    let lb = Launch::new(&config)
        .file(STATE, read("v1.json"))
        .start_alive();
    assert_eq!(lb.server("back", "drained")["drained"], true);
    assert_eq!(lb.server("back", "light")["weight"], 3);
    assert_eq!(lb.server("back", "light")["circuit"], "forced_open");
    assert_eq!(lb.server("back", "removed"), Value::Null);
    assert_eq!(lb.server("back", "added")["weight"], 7);
    assert_eq!(lb.server("back", "web.test@127.0.0.2:1")["weight"], 10);
    let reason = lb.server("database", "a")["reason"].to_string();
    assert!(reason.contains("stale primary"), "{reason}");
}
