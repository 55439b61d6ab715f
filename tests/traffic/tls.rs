//! Traffic through `tls` and `https` listeners, and over TLS to servers.

use std::io::{self, Read, Write};

use rustls::{HandshakeKind, version::TLS12};

use crate::{support::*, wait_for_rejections};

fn named_tls_server(name: &str) -> TcpServer {
    let config = TEST_CA.server(&[name]).server_config(&[], None);
    let line = format!("{name}\n");
    TcpServer::start(move |stream| {
        let mut tls = tls_accept(&config, stream)?;
        tls.write_all(line.as_bytes())?;
        echo(tls)
    })
}

#[test]
fn tls_ends_at_the_listener_and_a_half_close_goes_on() {
    let server = TcpServer::start(|mut stream| {
        let mut all = Vec::new();
        stream.read_to_end(&mut all)?;
        stream.write_all(&all)
    });
    let (_lb, front) = Setup::new("tls").server(&server).start();
    let mut stream = trusting_client().connect(front, "localhost").unwrap();
    let (sent, mut received) = (pattern(2 << 20), Vec::new());
    stream.write_all(&sent).unwrap();
    stream.conn.send_close_notify();
    stream.flush().unwrap();
    stream.read_to_end(&mut received).unwrap();
    assert!(received == sent, "{} bytes came back", received.len());
}

#[test]
fn a_servers_reset_is_not_a_clean_end_of_tls() {
    let server = TcpServer::start(|mut stream| {
        stream.read_exact(&mut [0])?;
        reset(stream);
        Ok(())
    });
    let (_lb, front) = Setup::new("tls").server(&server).start();
    let mut stream = trusting_client().connect(front, "localhost").unwrap();
    stream.write_all(b"x").unwrap();
    assert!(!is_timeout(&io::read_to_string(stream).unwrap_err()));
}

#[test]
fn https_serves_http1_with_or_without_alpn_and_sni() {
    let server = HttpServer::start("a");
    let (_lb, front) = Setup::new("https").server(&server).start();
    let clients = [
        trusting_client().alpn(&["http/1.1"]),
        trusting_client().without_sni(),
        TlsClient::with(&TEST_CA.pem, None, &[&TLS12]),
    ];
    for client in clients {
        let mut conn = Conn::new(client.connect(front, "localhost").unwrap());
        assert_eq!([conn.get("/").text(), conn.get("/").text()], ["a", "a"]);
        let seen = server.last_request();
        assert_eq!(seen.header("x-forwarded-proto"), Some("https"));
    }
}

#[test]
fn a_session_resumes_on_any_worker() {
    let server = HttpServer::start("a");
    let setup = Setup::new("https").top("workers = 2");
    let (_lb, front) = setup.server(&server).start();
    let client = trusting_client();
    let kinds = [(); 8].map(|()| {
        let mut conn = Conn::new(client.connect(front, "localhost").unwrap());
        assert_eq!(conn.get("/").status, 200);
        conn.stream().conn.handshake_kind()
    });
    assert_eq!(kinds[1..], [Some(HandshakeKind::Resumed); 7]);
}

#[test]
fn failed_and_stalled_handshakes_are_counted() {
    for protocol in ["tls", "https"] {
        let server = TcpServer::echo();
        let setup = Setup::new(protocol).server(&server);
        let (lb, front) = setup.listener("header_timeout = '1s'").start();
        let mut plain = connect(front);
        plain.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
        wait_for_rejections(&lb, "tls", 1);
        assert!(is_closed(&mut connect(front)));
        wait_for_rejections(&lb, "timeout", 1);
        assert_eq!(server.accepted(), 0);
    }
}

#[test]
fn a_tcp_listener_can_speak_tls_to_its_servers() {
    let server = named_tls_server("db.test");
    let setup = Setup::new("tcp").pool("tls = { ca = 'ca.pem', server_name = 'db.test' }");
    let (_lb, front) = setup.server(&server).start();
    let mut stream = connect(front);
    assert_eq!(read_name(&mut stream).unwrap(), "db.test");
    assert_echoes(&mut stream);
}

#[test]
fn a_name_with_no_route_is_closed_and_counted() {
    let server = named_tls_server("a.test");
    let setup = Setup::new("tcp").routes_only().server(&server);
    let setup = setup.listener("routes = [{ host = 'a.test', pool = 'back' }]");
    let (lb, front) = setup.start();
    assert!(trusting_client().connect(front, "a.test").is_ok());
    assert!(trusting_client().connect(front, "b.test").is_err());
    wait_for_rejections(&lb, "no_route", 1);
}

#[test]
fn the_log_says_why_a_clients_handshake_failed() {
    let (lb, front) = Setup::new("tls").server(free_address()).start();
    Conn::open(front).send("SSH-2.0-OpenSSH\r\n");
    lb.wait_for_log("client does not speak TLS");
}
