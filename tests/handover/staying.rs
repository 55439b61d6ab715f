//! What cannot move stays with the old process, which the newest counts, tells and stops.

use rustls::HandshakeKind;
use serde_json::json;

use crate::*;

/// The newest process's first connection: to an echo server, with TLS that evenkeel terminates.
fn terminated(lb: &Evenkeel, front: std::net::SocketAddr) -> TlsStream {
    wait_for("the old process has stopped accepting", || {
        let mut stream = trusting_client().connect(front, "localhost").unwrap();
        assert_echoes(&mut stream);
        (lb.metric("evenkeel_listener_accepted_total", &[]) == 1.0).then_some(stream)
    })
}

#[test]
fn connections_stay_if_their_listener_or_server_is_gone() {
    let [a, b] = ["a", "b"].map(HttpServer::start);
    let (tunnel, gone) = (free_address(), free_address());
    let setup = patient("http").other_listener("tunnel", "tcp", tunnel);
    let (lb, front) = setup
        .other_listener("gone", "http", gone)
        .server(&a)
        .start();
    let [mut moves, mut tunnel, mut gone] = [front, tunnel, gone].map(|address| {
        let mut conn = Conn::open(address);
        assert_eq!(conn.get("/").text(), "a");
        conn
    });
    lb.rewrite(&setup.server(&b).text());
    let old = lb.pid();
    lb.upgrade();
    let two = json!([{ "pid": old, "connections": 2 }]);
    eventually_eq("two stay", two, || old_processes(&lb));
    assert_eq!(moves.get("/").text(), "b");
    assert_eq!(tunnel.get("/").text(), "a");
    eventually("the client is told to reconnect", || gone.get("/").closes());
    drop((tunnel, gone));
    assert_eq!(lb.wait_for_exit_of(old), Some(0));
    eventually_eq("none is left", json!([]), || old_processes(&lb));
}

#[test]
fn counts_and_drain_wait_include_old_processes_until_they_end() {
    let server = TcpServer::echo();
    let (lb, front) = patient("tls").server(&server).start();
    let (oldest, _first) = (lb.pid(), terminated(&lb, front));
    lb.upgrade();
    let second = terminated(&lb, front);
    lb.upgrade();
    lb.wait_for_server("back", &server, "active", 2);
    lb.wait_for_metric("evenkeel_listener_connections", &[], 2.0);
    let wait = lb.spawn_cli(&["drain", "back", &server.to_string(), "--wait"]);
    wait.wait_for_output("2 connections left");
    drop(second);
    wait.wait_for_output("1 connection left");
    send_signal(oldest, Signal::KILL);
    wait.finish().success();
}

#[test]
fn an_old_process_sends_no_request_to_a_server_that_is_drained_later() {
    let [a, b] = ["a", "b"].map(HttpServer::start);
    let setup = patient("https").pool("strategy = 'failover'");
    let (lb, front) = setup.server(&a).server(&b).start();
    let [mut first, mut second] = [(); 2].map(|()| {
        let mut conn = Conn::new(trusting_client().connect(front, "localhost").unwrap());
        assert_eq!(conn.get("/").text(), "a");
        conn
    });
    lb.upgrade();
    lb.cli(&["drain", "back", &a.to_string(), "--wait"])
        .success();
    assert_eq!(first.get("/").text(), "b");
    lb.cli(&["enable", "back", &a.to_string()]).success();
    assert_eq!(second.get("/").text(), "a");
}

#[test]
fn an_old_process_closes_its_connections_to_an_unhealthy_server() {
    let server = HttpServer::start("a");
    let check = "check = { type = 'http', path = '/healthz', interval = '20ms', timeout = '10s' }";
    let setup = patient("tls").pool(check).pool("on_unhealthy = 'close'");
    let (lb, front) = setup.server(&server).start();
    let mut conn = Conn::new(trusting_client().connect(front, "localhost").unwrap());
    assert_eq!(conn.get("/").text(), "a");
    lb.upgrade();
    assert_eq!(conn.get("/").text(), "a");
    server.set_healthy(false);
    assert!(conn.is_closed());
}

#[test]
fn the_ninth_old_process_ends_the_oldest_and_a_stop_ends_all() {
    let server = TcpServer::echo();
    let setup = patient("tls").top("drain_timeout = '50ms'");
    let (lb, front) = setup.server(&server).start();
    let mut all = Vec::from_iter((0..9).map(|_| {
        let held = (lb.pid(), terminated(&lb, front));
        lb.upgrade();
        held
    }));
    let (oldest, mut cut) = all.remove(0);
    assert!(is_closed(&mut cut));
    assert_eq!(lb.wait_for_exit_of(oldest), Some(0));
    let listed = all
        .iter()
        .map(|it| json!({ "pid": it.0, "connections": 1 }));
    eventually_eq("eight are listed", listed.collect(), || old_processes(&lb));
    all.iter_mut().for_each(|it| assert_echoes(&mut it.1));
    lb.signal(Signal::TERM);
    for (pid, mut stream) in all {
        assert!(is_closed(&mut stream));
        eventually("it ends", || !is_running(pid));
    }
}

#[test]
fn tls_sessions_resume_in_later_processes() {
    let server = HttpServer::start("a");
    let (lb, front) = patient("https").server(&server).start();
    let client = trusting_client();
    let handshake = || {
        let mut conn = Conn::new(client.connect(front, "localhost").unwrap());
        assert_eq!(conn.get("/").status, 200);
        conn.stream().conn.handshake_kind()
    };
    assert_eq!(handshake(), Some(HandshakeKind::Full));
    (0..2).for_each(|_| upgrade_and_see_the_old_process_end(&lb));
    assert_eq!(handshake(), Some(HandshakeKind::Resumed));
}

#[test]
fn an_old_process_follows_a_rotation_of_the_access_log() {
    let server = TcpServer::echo();
    let setup = patient("tls").top("log.access = 'access.log'");
    let (lb, front) = setup.server(&server).start();
    let (old, open) = (lb.pid(), terminated(&lb, front));
    lb.upgrade();
    fs::rename(lb.path("access.log"), lb.path("rotated.log")).unwrap();
    lb.signal(Signal::USR1);
    eventually_eq("both reopen it", 2, || {
        lb.log().matches("access log reopened").count()
    });
    drop(open);
    assert_eq!(lb.wait_for_exit_of(old), Some(0));
    assert_eq!(final_access_log(&lb).len(), 1);
}

#[test]
fn a_stop_lasts_until_the_old_processes_have_drained() {
    let server = TcpServer::echo();
    let setup = patient("tls").top("drain_timeout = '1h'");
    let (lb, front) = setup.server(&server).start();
    let mut open = terminated(&lb, front);
    let newest = lb.upgrade();
    lb.signal(Signal::TERM);
    eventually("it is stopping", || lb.log().contains("stopping;"));
    // Ample for a process without connections to exit.
    std::thread::sleep(ms(500));
    assert!(is_running(newest));
    assert_echoes(&mut open);
    drop(open);
    eventually("the newest ends", || !is_running(newest));
}

#[test]
fn a_second_signal_or_the_newest_drain_timeout_ends_the_old_processes() {
    for (drain_timeout, signals_twice) in [("1h", true), ("50ms", false)] {
        let server = TcpServer::echo();
        let setup = patient("tls").server(&server);
        let (lb, front) = setup.top("drain_timeout = '1h'").start();
        let (old, mut open) = (lb.pid(), terminated(&lb, front));
        let changed = setup.top(&format!("drain_timeout = '{drain_timeout}'"));
        lb.rewrite(&changed.text());
        let newest = lb.upgrade();
        lb.signal(Signal::TERM);
        if signals_twice {
            eventually("it is stopping", || lb.log().contains("stopping;"));
            lb.signal(Signal::TERM);
        }
        assert_eq!(lb.wait_for_exit_of(old), Some(0));
        assert!(is_closed(&mut open));
        eventually("the newest ends", || !is_running(newest));
    }
}

#[test]
fn an_old_process_avoids_the_servers_that_the_file_drains_except_its_last() {
    let [a, b, c] = ["a", "b", "c"].map(HttpServer::start);
    let setup = patient("https").pool("strategy = 'failover'");
    let (lb, front) = setup.server(&a).server(&b).start();
    let mut conn = Conn::new(trusting_client().connect(front, "localhost").unwrap());
    assert_eq!(conn.get("/").text(), "a");
    lb.upgrade();
    let changed = setup.weighted(&a, 1).weighted(&b, 1).server(&c).text();
    lb.reload(&changed.replace("weight = 1", "drained = true"));
    assert_eq!(conn.get("/").text(), "b");
}

#[test]
fn an_old_process_gives_a_server_that_a_reload_removes_drain_timeout() {
    let [removed, kept] = [(); 2].map(|()| TcpServer::echo());
    let setup = patient("tls").top("drain_timeout = '50ms'");
    let (lb, front) = setup.server(&removed).server(&kept).start();
    let mut both = [(); 2].map(|()| trusting_client().connect(front, "localhost").unwrap());
    both.iter_mut().for_each(|stream| assert_echoes(stream));
    lb.wait_for_server("back", &kept, "active", 1);
    let old = lb.pid();
    lb.upgrade();
    lb.reload(&setup.server(&kept).text());
    let one = json!([{ "pid": old, "connections": 1 }]);
    eventually_eq("one is left", one, || old_processes(&lb));
    lb.wait_for_server("back", &kept, "active", 1);
}
