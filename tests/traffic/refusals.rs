//! A limit that turns clients away is named in the log, once.

use crate::support::*;

const CLIENTS: usize = 20;

/// Sends [`CLIENTS`] clients that stay, and asserts that one warning names `key` and its `owner`.
fn assert_one_warning(protocol: &str, setup: &Setup, key: &str, owner: &str) {
    println!("{protocol}: {key} of {owner}");
    let (stream, datagrams) = (
        TcpServer::start(|_| Gate::default().wait()),
        UdpServer::silent(),
    );
    let server = if protocol == "udp" {
        datagrams.address
    } else {
        stream.address
    };
    let (lb, front) = setup.top("workers = 2").server(server).start();
    let (mut connections, mut sessions) = (Vec::new(), Vec::new());
    for _ in 0..CLIENTS {
        if protocol == "udp" {
            sessions.push(UdpClient::connect(front));
            sessions.last().unwrap().send("hello");
        } else if let Ok(mut conn) = try_connect(front).map(Conn::new) {
            let _ = conn.try_send(request_bytes("GET", "/", &[], b""));
            connections.push(conn);
        }
    }
    eventually("several clients are refused", || {
        let rejected = lb.metric("evenkeel_listener_rejected_total", &[]);
        rejected + lb.metric("evenkeel_http_requests_total", &[("code", "503")]) >= 5.0
    });
    let line = lb.wait_for_log(key);
    assert!(line.contains("WARN") && line.contains(owner), "{line}");
    assert_eq!(lb.log().matches("WARN").count(), 1);
}

#[test]
fn a_listeners_limits_are_named() {
    for protocol in ["tcp", "http", "udp"] {
        for key in ["max_connections", "max_connection_rate"] {
            let setup = Setup::new(protocol).listener(&format!("{key} = 1"));
            assert_one_warning(protocol, &setup, key, "listener=front");
        }
    }
}

#[test]
fn a_pools_limit_is_named() {
    for protocol in ["tcp", "http", "udp"] {
        let setup = Setup::new(protocol).pool("max_connections = 1");
        assert_one_warning(protocol, &setup, "max_connections", "pool=back");
    }
}
