//! TCP, SNI passthrough and WebSocket connections move.

use std::{
    io::{Read, Write},
    net::Shutdown,
    time::Instant,
};

use serde_json::json;

use crate::{streams::Streams, *};

#[test]
fn busy_and_blocked_streams_lose_nothing_whatever_the_number_of_workers() {
    let mut streams = Streams::new();
    // What can move is not cut, however short the timeout.
    let setup = Setup::new("tcp").top("upgrade_timeout = '0s'");
    let setup = setup.server(streams.server);
    let (lb, front) = setup.start();
    streams.open(front, 210);
    for workers in ["workers = 3", "workers = 2", "workers = 1"] {
        lb.rewrite(&setup.top(workers).text());
        upgrade_and_see_the_old_process_end(&lb);
        streams.wait_for_progress();
    }
    lb.wait_for_server("back", streams.server, "active", 210);
    streams.assert_whole();
}

#[test]
fn a_connection_keeps_its_server_its_counts_and_its_one_log_line() {
    let [a, b] = ["a", "b"].map(TcpServer::named);
    let setup = patient("tcp").top("log.access = 'access.log'");
    let setup = setup.pool("strategy = 'failover'").server(&a).server(&b);
    let (lb, front) = setup.listener("max_connections = 1").start();
    let mut open = connect(front);
    assert_eq!(read_name(&mut open).unwrap(), "a");
    let began = Instant::now();
    lb.cli(&["drain", "back", &a.to_string()]).success();
    for _ in 0..2 {
        assert_echoes(&mut open);
        upgrade_and_see_the_old_process_end(&lb);
    }
    lb.wait_for_server("back", &a, "active", 1);
    lb.wait_for_metric("evenkeel_listener_connections", &[], 1.0);
    let refused = try_connect(front).map_or(true, |mut second| is_closed(&mut second));
    assert!(refused);
    let (client, lasted) = (open.local_addr().unwrap(), began.elapsed());
    drop(open);
    lb.wait_for_server("back", &a, "active", 0);
    let [line] = &final_access_log(&lb)[..] else {
        panic!("{}", read_text(lb.path("access.log")));
    };
    let wanted = json!({
        "client": client, "pool": "back", "server": a.to_string(), "tries": 1,
        "bytes_in": 8, "bytes_out": 10, "ended_by": "client", "reason": "closed",
    });
    for (field, value) in wanted.as_object().unwrap() {
        assert_eq!(&line[field], value, "{field}");
    }
    assert!(line["duration_ms"].as_f64().unwrap() >= lasted.as_millis() as f64);
    assert!(line["connect_ms"].is_f64());
}

#[test]
fn a_websocket_moves_and_is_logged_as_its_request() {
    let server = upgrading_server();
    let setup = patient("http").top("log.access = 'access.log'");
    let (lb, front) = setup.server(&server).start();
    let mut socket = open_websocket(connect(front));
    for _ in 0..2 {
        upgrade_and_see_the_old_process_end(&lb);
        assert_echoes(&mut socket);
    }
    drop(socket);
    let [line] = &final_access_log(&lb)[..] else {
        panic!("{}", read_text(lb.path("access.log")));
    };
    let fields = ["method", "path", "status", "bytes_in"].map(|field| line[field].clone());
    assert_eq!(json!(fields), json!(["GET", "/socket", 101, 8]));
}

#[test]
fn tls_that_is_passed_through_moves_even_if_its_name_comes_after_the_upgrade() {
    let tls = trusted_server(&[]);
    let server = TcpServer::start(move |tcp| echo(tls_accept(&tls, tcp)?));
    let setup = patient("tcp").routes_only().server(&server);
    let setup = setup.listener("routes = [{ host = 'localhost', pool = 'back' }]");
    let (lb, front) = setup.listener("header_timeout = '1h'").start();
    let mut early = trusting_client().connect(front, "localhost").unwrap();
    let silent = connect(front);
    lb.wait_for_metric("evenkeel_listener_connections", &[], 2.0);
    // It passes over the process in between.
    let oldest = lb.pid();
    let between = lb.upgrade();
    lb.upgrade();
    eventually("the one in between ends", || !is_running(between));
    let mut late = trusting_client().handshake(silent, "localhost").unwrap();
    assert_eq!(lb.wait_for_exit_of(oldest), Some(0));
    assert_echoes(&mut early);
    assert_echoes(&mut late);
}

#[test]
fn a_direction_that_has_ended_stays_ended_and_the_other_goes_on() {
    let (gate, data) = (Gate::default(), pattern(8 << 20));
    let (script_gate, reply) = (gate.clone(), data.clone());
    let server = TcpServer::start(move |mut stream| {
        stream.read_to_end(&mut Vec::new())?;
        stream.write_all(b"ended\n")?;
        stream.write_all(&reply)?;
        script_gate.wait()?;
        stream.write_all(b"last")
    });
    let setup = patient("tcp").top("log.access = 'access.log'");
    let (lb, front) = setup.server(&server).start();
    let mut open = connect(front);
    open.shutdown(Shutdown::Write).unwrap();
    assert_eq!(read_name(&mut open).unwrap(), "ended");
    upgrade_and_see_the_old_process_end(&lb);
    gate.open();
    let mut rest = Vec::new();
    open.read_to_end(&mut rest).unwrap();
    assert!(rest == [&data[..], b"last"].concat());
    assert_eq!(final_access_log(&lb)[0]["ended_by"], "client");
}

#[test]
fn the_idle_timeout_runs_on_through_upgrades() {
    let server = TcpServer::echo();
    let setup = patient("tcp").listener("idle_timeout = '2s'");
    let (lb, front) = setup.server(&server).start();
    let mut open = connect(front);
    assert_echoes(&mut open);
    eventually("it times out, although no process has it for long", || {
        upgrade_and_see_the_old_process_end(&lb);
        server.open() == 0
    });
    assert!(is_closed(&mut open));
}

#[test]
fn a_connection_follows_a_renamed_pool_and_ends_with_its_server() {
    let server = TcpServer::echo();
    let setup = patient("tcp").top("drain_timeout = '0s'").server(&server);
    let (lb, front) = setup.start();
    let mut open = connect(front);
    assert_echoes(&mut open);
    lb.rewrite(&setup.text().replace("back", "renamed"));
    upgrade_and_see_the_old_process_end(&lb);
    assert_echoes(&mut open);
    lb.wait_for_server("renamed", &server, "active", 1);
    lb.cli(&["remove", "renamed", &server.to_string()])
        .success();
    assert!(is_closed(&mut open));
}

#[test]
fn a_connection_to_a_unix_socket_moves() {
    let folder = temp_dir();
    let path = folder.path().join("server.sock");
    let listener = std::os::unix::net::UnixListener::bind(&path).unwrap();
    std::thread::spawn(move || echo(listener.accept()?.0));
    let server = format!("unix:{}", path.display());
    let (lb, front) = patient("tcp").server(server).start();
    let mut open = connect(front);
    assert_echoes(&mut open);
    upgrade_and_see_the_old_process_end(&lb);
    assert_echoes(&mut open);
}
