//! A new process takes over the sockets, and the old one drains.

use std::{fs, os::unix::fs::symlink, path::Path, time::Instant};

use crate::{TOKEN_FILE, established, name_behind, post, start_with_token, support::*};

#[test]
fn the_old_process_keeps_a_removed_servers_connections_and_the_new_one_reads_the_file() {
    let [a, b] = ["a", "b"].map(TcpServer::named);
    let setup = Setup::new("tcp").top("drain_timeout = '5m'");
    let (lb, front) = setup.server(&a).start();
    let (old, mut open) = (lb.pid(), established(front, Some("a")));
    lb.rewrite(&setup.server(&b).text());
    assert_ne!(lb.upgrade(), old);
    eventually("the new process serves", || name_behind(front) == "b");
    assert_echoes(&mut open);
    lb.cli(&["drain", "back", &b.to_string()]).success();
    drop(open);
    assert_eq!(lb.wait_for_exit_of(old), Some(0));

    // The old process must not take the admin socket along.
    lb.cli(&["enable", "back", &b.to_string()]).success();
    assert_eq!(name_behind(front), "b");
    lb.stop();
}

#[test]
fn the_old_process_leaves_at_the_upgrade_timeout_or_else_the_drain_timeout() {
    let server = TcpServer::echo();
    for key in ["drain_timeout", "upgrade_timeout"] {
        let setup = Setup::new("tls").top("drain_timeout = '1h'");
        let (lb, front) = setup
            .top(&format!("{key} = '400ms'"))
            .server(&server)
            .start();
        let mut open = trusting_client().connect(front, "localhost").unwrap();
        assert_echoes(&mut open);
        let (old, began) = (lb.pid(), Instant::now());
        lb.upgrade();
        assert!(is_closed(&mut open));
        assert!(began.elapsed() >= ms(380));
        assert_eq!(lb.wait_for_exit_of(old), Some(0));
    }
}

#[test]
fn tls_and_http2_clients_are_told_to_reconnect_and_lose_no_request() {
    let server = HttpServer::start("a");
    let (plain, setup) = (
        free_address(),
        Setup::new("https").top("drain_timeout = '5m'"),
    );
    let (lb, front) = setup
        .other_listener("plain", "http", plain)
        .server(&server)
        .start();
    let mut conn = Conn::new(trusting_client().connect(front, "localhost").unwrap());
    let h2 = H2Client::connect(plain);
    conn.get("/");
    h2.get("/");
    let old = lb.pid();
    lb.upgrade();
    eventually("an answer says Connection: close", || {
        let answer = conn.get("/");
        assert_eq!(answer.status, 200);
        answer.closes()
    });
    let refusal = wait_for("GOAWAY", || h2.try_request("GET", "/", &[], b"").err());
    assert!(is_graceful_goaway(&refusal), "{refusal}");
    drop((conn, h2));
    assert_eq!(lb.wait_for_exit_of(old), Some(0));
    assert_eq!(get(plain, "/").text(), "a");
}

#[test]
fn sigusr2_and_the_api_upgrade_too() {
    let server = TcpServer::named("a");
    let setup = Setup::new("tcp").top(TOKEN_FILE).server(&server);
    let lb = start_with_token(&setup);
    lb.signal(Signal::USR2);
    let second = lb.follow_successor();
    assert_eq!(name_behind(setup.front), "a");
    let answer = post(&lb, "upgrade");
    assert_eq!(answer.status, 200, "{}", answer.text());
    assert_ne!(answer.json()["pid"], second);
    assert_eq!(lb.wait_for_exit_of(second), Some(0));
    assert!(lb.is_running());
    assert_eq!(name_behind(setup.front), "a");
}

#[test]
fn the_number_of_workers_can_change_and_every_socket_is_still_served() {
    let tcp = TcpServer::named("tcp");
    let _udp = UdpServer::named_at("udp", tcp.address);
    let setup = Setup::new("tcp").top("drain_timeout = '50ms'").server(&tcp);
    let setup = setup.other_listener("udp", "udp", setup.front);
    let (lb, front) = setup.top("workers = 2").start();
    for workers in ["workers = 3", "workers = 1", "workers = 2"] {
        lb.rewrite(&setup.top(workers).text());
        let old = lb.pid();
        lb.upgrade();
        lb.wait_for_exit_of(old);
        for _ in 0..20 {
            assert_eq!(name_behind(front), "tcp", "{workers}");
            assert_eq!(UdpClient::connect(front).ask("?"), "udp", "{workers}");
        }
    }
}

#[test]
fn listeners_come_and_go_and_no_descriptor_is_left_behind() {
    let server = TcpServer::named("a");
    let setup = Setup::new("tcp").server(&server);
    let mut extra = free_address();
    let (lb, _) = setup.other_listener("extra", "tcp", extra).start();
    // Only a process that an upgrade started has the sockets by which old ones reach it.
    lb.signal(Signal::USR2);
    lb.follow_successor();
    let descriptors = lb.descriptors();
    for _ in 0..5 {
        let gone = std::mem::replace(&mut extra, free_address());
        lb.rewrite(&setup.other_listener("extra", "tcp", extra).text());
        let old = lb.pid();
        lb.upgrade();
        lb.wait_for_exit_of(old);
        assert_eq!(name_behind(extra), "a");
        assert!(try_connect(gone).is_err());
    }
    eventually("no more descriptors", || {
        lb.descriptors() <= descriptors + 2
    });
}

fn point(link: &Path, target: &str) {
    let _ = fs::remove_file(link);
    symlink(target, link).unwrap();
}

#[test]
fn a_binary_that_fails_leaves_the_old_process_serving() {
    let server = TcpServer::named("a");
    let setup = Setup::new("tcp").top(TOKEN_FILE).server(&server);
    let launch = setup.launch().file("token", "secret");
    let link = launch.path("evenkeel");
    point(&link, BINARY);
    let lb = launch.binary(&link).start();
    let (old, mut open) = (lb.pid(), established(setup.front, Some("a")));
    // One that fails, one that leaves quietly without taking over, and one that is not there.
    for broken in ["/bin/false", "/bin/true", "missing"] {
        point(&link, broken);
        lb.cli(&["upgrade"]).exits(1);
        assert_eq!(post(&lb, "upgrade").status, 422, "{broken}");
        assert_eq!(lb.get("/readyz").status, 200);
        assert_eq!(name_behind(setup.front), "a");
        assert_echoes(&mut open);
    }
    point(&link, BINARY);
    assert_ne!(lb.upgrade(), old);
    assert_eq!(name_behind(setup.front), "a");
}

#[test]
fn a_file_that_the_new_process_rejects_leaves_the_old_one_serving() {
    let server = TcpServer::named("a");
    let setup = Setup::new("tcp").server(&server);
    let (lb, front) = setup.start();
    for (broken, cause) in [
        (setup.pool("retrys = 1"), "retrys"),
        (
            setup.other_listener("held", "tcp", server.address),
            "in use",
        ),
    ] {
        lb.rewrite(&broken.text());
        let output = lb.cli(&["upgrade"]);
        assert_ne!(output.code, Some(0));
        assert!(output.text().contains(cause), "{}", output.text());
        assert!(lb.is_running());
        assert_eq!(name_behind(front), "a");
        lb.cli(&["status"]).success();
    }
}

#[test]
#[ignore = "run by make test-system"]
fn as_pid_1_an_upgrade_is_refused() {
    let server = TcpServer::named("a");
    let setup = Setup::new("tcp").top(TOKEN_FILE).server(&server);
    let launch = setup.launch().file("token", "secret");
    let lb = launch
        .wrapper(&["unshare", "--pid", "--kill-child"])
        .start();
    let answer = post(&lb, "upgrade");
    assert_eq!(answer.status, 422);
    assert!(answer.text().contains("PID 1"), "{}", answer.text());
    assert_eq!(name_behind(setup.front), "a");
}

#[test]
fn the_binary_is_found_again_however_it_was_started() {
    for start in [
        r#"exec ../evenkeel "$@""#,
        r#"PATH=..; exec evenkeel "$@""#,
        r#"PATH=..; exec -c evenkeel "$@""#,
        r#"exec -a title "$0" "$@""#,
    ] {
        let launch = Setup::new("tcp").server(free_address()).launch();
        let link = launch.path("evenkeel");
        point(&link, BINARY);
        let lb = launch.binary(&link).wrapper(&["bash", "-c", start]).start();
        for _ in 0..2 {
            let old = lb.pid();
            lb.upgrade();
            lb.wait_for_exit_of(old);
        }
        // It must be the link that is started, and not the file that it led to.
        point(&link, "/bin/false");
        lb.cli(&["upgrade"]).exits(1);
    }
}

#[test]
fn udp_sessions_go_on_with_their_servers_and_source_ports() {
    let [a, b] = ["a", "b"].map(UdpServer::named);
    let setup = Setup::new("udp").top("workers = 2");
    let (lb, front) = setup.server(&a).server(&b).start();
    // More than fit one batch of descriptors.
    let clients: Vec<_> = (0..300).map(|_| UdpClient::connect(front)).collect();
    let round = || -> Vec<_> { clients.iter().map(|client| client.ask("?")).collect() };
    let before = round();
    // Its sessions stay with a drained server.
    lb.cli(&["drain", "back", &a.to_string()]);
    for _ in 0..2 {
        let old = lb.pid();
        lb.upgrade();
        lb.wait_for_exit_of(old);
        assert_eq!(round(), before);
    }
    for server in [&a, &b] {
        let received = server.received();
        let sources: std::collections::HashSet<_> = received.iter().map(|(from, _)| from).collect();
        assert_eq!(sources.len() * 3, received.len());
    }
    lb.wait_for_metric("evenkeel_listener_connections", &[], 300.0);
    assert_eq!(UdpClient::connect(front).ask("?"), "b");
}
