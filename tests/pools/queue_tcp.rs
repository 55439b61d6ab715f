//! Connections that wait for a server.

use std::{
    io::{ErrorKind, Read, Write},
    net::{Shutdown, SocketAddr, TcpStream},
};

use crate::{support::*, wait_for_queued};

fn setup(protocol: &str, server: &TcpServer) -> Setup {
    let setup = Setup::new(protocol).server(server).top("workers = 2");
    setup
        .pool("max_connections = 1")
        .pool("queue = { timeout = '1m' }")
}

fn fill(front: SocketAddr) -> TcpStream {
    let mut stream = connect(front);
    assert_echoes(&mut stream);
    stream
}

fn send(front: SocketAddr, bytes: &[u8]) -> TcpStream {
    let mut stream = connect(front);
    stream.write_all(bytes).unwrap();
    stream
}

#[test]
fn each_connection_gets_the_server_when_the_one_before_it_ends() {
    let server = TcpServer::echo();
    let (lb, front) = setup("tcp", &server).start();
    let mut current = fill(front);
    let waiting = Vec::from_iter((1..=8).map(|count| {
        let stream = send(front, b"early\n");
        wait_for_queued(&lb, count);
        stream
    }));
    for next in waiting {
        current = next;
        assert_eq!(read_name(&mut current).unwrap(), "early");
    }
    assert_echoes(&mut current);
}

#[test]
fn a_close_leaves_the_queue_unless_bytes_are_owed_to_the_server() {
    let server = TcpServer::echo();
    let setup = setup("tcp", &server);
    let (lb, front) = setup.start();
    let first = fill(front);
    let (silent, was_reset, mut half_closed) =
        (connect(front), send(front, b"x"), send(front, b"y"));
    wait_for_queued(&lb, 3);
    half_closed.shutdown(Shutdown::Write).unwrap();
    drop(silent);
    reset(was_reset);
    wait_for_queued(&lb, 1);

    let closed_first = send(front, b"x");
    closed_first.shutdown(Shutdown::Write).unwrap();
    wait_for_queued(&lb, 2);
    reset(closed_first);
    wait_for_queued(&lb, 1);
    drop(first);
    let mut reply = String::new();
    half_closed.read_to_string(&mut reply).unwrap();
    assert_eq!((&*reply, server.accepted()), ("y", 2));

    lb.reload(&setup.listener("on_client_close = 'abort'").text());
    let (_first, closed) = (fill(front), send(front, b"x"));
    wait_for_queued(&lb, 1);
    drop(closed);
    wait_for_queued(&lb, 0);
}

#[test]
fn a_tls_client_waits_after_its_handshake() {
    let server = TcpServer::echo();
    let (lb, front) = setup("tls", &server).start();
    let open = || trusting_client().connect(front, "localhost").unwrap();
    let mut first = open();
    assert_echoes(&mut first);
    let mut second = open();
    wait_for_queued(&lb, 1);
    drop(first);
    assert_echoes(&mut second);
}

#[test]
fn a_timeout_and_the_end_of_a_stop_reset_it() {
    let server = TcpServer::echo();
    let setup = setup("tcp", &server)
        .top("log.access = 'stdout'")
        .top("drain_timeout = '50ms'");
    let (lb, front) = setup.start();
    let assert_reset = |mut stream: TcpStream| {
        assert_eq!(
            stream.read(&mut [0]).unwrap_err().kind(),
            ErrorKind::ConnectionReset
        );
    };
    let (_first, patient) = (fill(front), connect(front));
    wait_for_queued(&lb, 1);
    lb.reload(&setup.pool("queue = { timeout = '200ms' }").text());
    // A loaded machine may see the reset before `connect` returns.
    if let Ok(late) = try_connect(front) {
        assert_reset(late);
    }
    eventually("it is logged", || {
        lb.stdout().contains(r#""reason":"queue_timeout""#)
    });
    lb.stop();
    assert!(is_closed(&mut { patient }));
}

#[test]
fn an_upgrade_keeps_the_limit_the_order_and_every_connection() {
    let server = TcpServer::echo();
    let setup = setup("tcp", &server).pool("max_connections = 2");
    let (lb, front) = setup.top("upgrade_timeout = '1h'").start();
    let (first, mut lasting, mut early) = (fill(front), fill(front), send(front, b"early\n"));
    wait_for_queued(&lb, 1);
    let old = lb.pid();
    lb.upgrade();
    // Until the old process stops accepting, it could take the next client.
    lb.wait_for_log("upgraded; this process now drains");
    lb.cli(&["enable", "back", &server.to_string()]).success();
    let mut late = send(front, b"late\n");
    wait_for_queued(&lb, 1);
    assert_echoes(&mut lasting);
    assert_eq!(server.accepted(), 2);

    drop(first);
    assert_eq!(read_name(&mut early).unwrap(), "early");
    assert_eq!(lb.wait_for_exit_of(old), Some(0));
    assert_echoes(&mut lasting);
    assert_eq!(server.accepted(), 3);
    drop(early);
    assert_eq!(read_name(&mut late).unwrap(), "late");
}
