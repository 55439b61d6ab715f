//! One primary, across reloads and upgrades.

use std::io::{ErrorKind, Read, Write};

use crate::{established, name_behind, role_server::*, state_disk::*, support::*};

struct Cluster {
    _servers: [TcpServer; 2],
    a: RoleServer,
    b: RoleServer,
    setup: Setup,
}

/// `a` is the primary and `b` a replica.
fn cluster() -> Cluster {
    let servers = ["a", "b"].map(TcpServer::named);
    let [a, b] = [PRIMARY, REPLICA].map(|role| RoleServer::start_at(free_address(), role));
    let entry = |name, server: &TcpServer, health: &RoleServer| {
        let port = health.server.address.port();
        format!("{{ name = '{name}', address = '{server}', check_port = {port} }}")
    };
    let list = format!(
        "servers = [{}, {}]",
        entry("a", &servers[0], &a),
        entry("b", &servers[1], &b)
    );
    let setup = Setup::new("tcp")
        .top("drain_timeout = '5m'")
        .pool(&list)
        .pool(PRIMARY_CHECK);
    Cluster {
        _servers: servers,
        a,
        b,
        setup,
    }
}

#[track_caller]
fn wait_for_reason(lb: &Evenkeel, server: &str, text: &str) {
    eventually(text, || {
        lb.server("back", server)["reason"]
            .to_string()
            .contains(text)
    });
}

#[test]
fn a_takeover_closes_the_connections_of_every_earlier_process() {
    let Cluster { a, b, setup, .. } = &cluster();
    let (lb, front) = setup.start();
    let mut oldest = established(front, Some("a"));
    // This process has no connection, so it has ended by the time of the takeover.
    lb.upgrade();
    lb.upgrade();
    lb.wait_for_log("stopped");
    let mut newest = established(front, Some("a"));
    assert_echoes(&mut oldest);

    a.set(DOWN);
    b.set(PRIMARY);
    lb.wait_for_health("back", "b", "healthy");
    assert_eq!(name_behind(front), "b");
    assert!(is_closed(&mut newest) && is_closed(&mut oldest));

    a.set(PRIMARY);
    b.set(REPLICA);
    lb.wait_for_health("back", "b", "unhealthy");
    lb.reload(&setup.pool("retries = 1").text());
    lb.upgrade();
    wait_for_reason(&lb, "a", "stale primary");
    match try_connect(front) {
        Ok(mut stream) => assert!(is_closed(&mut stream)),
        Err(error) => assert_eq!(error.kind(), ErrorKind::ConnectionReset),
    }
}

#[test]
fn a_second_primary_has_the_first_probed_at_once_and_is_refused() {
    let Cluster { a, b, setup, .. } = &cluster();
    let (lb, front) = setup.pool(&PRIMARY_CHECK.replace("500ms", "24h")).start();
    let mut open = established(front, Some("a"));
    b.set(PRIMARY);
    wait_for_reason(&lb, "b", "b and a were both");
    assert_eq!(name_behind(front), "a");
    assert_echoes(&mut open);
    a.set(DOWN);
    lb.cli(&["remove", "back", "a"]).success();
    assert_eq!(name_behind(front), "b");
    assert!(is_closed(&mut open));
}

#[test]
fn a_primary_never_fails_open() {
    let setup = &cluster().setup;
    let printed = setup
        .launch()
        .cli(&["validate", "--print"])
        .success()
        .text();
    assert!(printed.contains("fail_open = false") && printed.contains("on_unhealthy = \"close\""));
    let refused = setup.pool("fail_open = true").launch().cli(&["validate"]);
    assert!(
        refused
            .exits(2)
            .text()
            .contains("would send writes to replicas")
    );
}

#[test]
fn a_primary_that_fails_after_it_has_told_its_role_is_still_a_rival() {
    // It hangs up after INFO.
    let failing = TcpServer::start_at(free_address(), |mut stream| {
        let _length = stream.read(&mut [0; 256])?;
        stream.write_all(b"$11\r\nrole:master\r\n")
    });
    let b = RoleServer::start_at(free_address(), PRIMARY);
    let setup = Setup::new("tcp").pool(PRIMARY_CHECK).pool(&format!(
        "servers = [{{ name = 'a', address = '{failing}' }}, {{ name = 'b', address = '{}' }}]",
        b.server
    ));
    let report = setup.launch().cli(&["probe"]).exits(1).text();
    assert!(report.contains("one of 2 primaries"), "{report}");
    let (lb, _) = setup.start();
    wait_for_reason(&lb, "b", "b and a were both");
}

#[test]
fn a_stale_primary_stays_out_after_a_restart_however_late() {
    let Cluster { a, b, setup, .. } = &cluster();
    let (lb, _) = setup.top(STATE_FILE).start();
    a.set(DOWN);
    b.set(PRIMARY);
    eventually("the takeover is saved", || saved(&lb).contains("\"stale\""));
    crash(&lb);
    age(&lb);
    a.set(PRIMARY);
    b.set(REPLICA);
    lb.spawn_again();
    lb.wait_for_log("pool started");
    wait_for_reason(&lb, "a", "stale primary");
    assert_eq!(lb.metric("evenkeel_pool_usable_servers", &[]), 0.0);
}
