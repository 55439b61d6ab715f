//! The `http` check over HTTP/1.1.

use std::{
    io::{Read, Write},
    sync::mpsc::channel,
    thread,
};

use super::*;

/// Reads the request, sends these bytes and closes.
fn answering(bytes: impl Into<Vec<u8>>) -> TcpServer {
    let bytes = bytes.into();
    TcpServer::start(move |stream| {
        let mut conn = Conn::new(stream);
        conn.read_request()?;
        conn.try_send(&bytes)
    })
}

/// Sends `head`, then `piece` again and again until the probe leaves.
fn repeating(head: &'static str, piece: Vec<u8>, pause: u64) -> TcpServer {
    TcpServer::start(move |stream| {
        let mut conn = Conn::new(stream);
        conn.read_request()?;
        conn.try_send(head)?;
        (0..10_000).try_for_each(|_| {
            thread::sleep(ms(pause));
            conn.try_send(&piece)
        })
    })
}

#[test]
fn the_default_request() {
    for (address, host) in [(free_address(), "127.0.0.1"), (free_address_v6(), "[::1]")] {
        let server = HttpServer::start_at("a", address, None);
        passes(one("http", &server, &[PATIENT]), "status 200");
        let request = &server.probes()[0];
        assert_eq!((&*request.method, &*request.target), ("GET", "/"));
        assert_eq!(request.all("host"), [host]);
        assert_eq!(request.all("user-agent"), ["clb-healthcheck"]);
    }
}

#[test]
fn every_part_of_the_request_can_be_set() {
    for (method, length) in [("HEAD", None), ("POST", Some("0"))] {
        let server = HttpServer::start("a");
        let keys = format!(
            "check.method = '{method}'\ncheck.path = '/up?deep=1'\ncheck.host = 'app.test:81'
            check.user_agent = 'mine'\ncheck.headers = {{ X-Token = 'secret' }}"
        );
        passes(one("http", &server, &[PATIENT, &keys]), "status 200");
        let request = server.last_request();
        assert_eq!((&*request.method, &*request.target), (method, "/up?deep=1"));
        assert_eq!(request.all("host"), ["app.test:81"]);
        assert_eq!(request.all("user-agent"), ["mine"]);
        assert_eq!(request.all("x-token"), ["secret"]);
        assert_eq!(request.header("content-length"), length);
    }
}

#[test]
fn the_status_must_match() {
    let probe = |server: &TcpServer, keys| one("http", server, &[PATIENT, keys]);
    let status = |code| answering(response_bytes(code, &[], b""));
    passes(probe(&status(302), ""), "status 302");
    fails(probe(&status(503), ""), "status 503, wanted 2xx or 3xx");
    let keys = "check.status = [401, '201-204']";
    passes(probe(&status(401), keys), "status 401");
    fails(probe(&status(200), keys), "status 200, wanted ");
}

#[test]
fn a_failure_shows_the_request_without_its_secrets() {
    let keys = "check.method = 'POST'\ncheck.path = '/up?deep=1&api_key=hunter2'
        check.host = 'app.test'\ncheck.headers = { Authorization = 'hunter2' }";
    for (server, timing, more) in [
        (answering(response_bytes(404, &[], b"")), PATIENT, ""),
        (
            answering(response_bytes(200, &[], b"no")),
            PATIENT,
            "check.expect = 'yes'",
        ),
        (answering("nonsense"), PATIENT, ""),
        (repeating("", Vec::new(), 10), HASTY, ""),
        (TcpServer::echo(), HASTY, "http_version = '2'"),
    ] {
        let launch = one("http", &server, &[timing, keys, more]);
        let text = launch.cli(&["probe"]).exits(1).text();
        let request = "(POST /up?deep=1&api_key=***, Host: app.test)";
        assert!(
            text.contains(request) && !text.contains("hunter2"),
            "{text}"
        );
    }
}

#[test]
fn a_server_can_ask_for_a_drain_or_for_less_traffic() {
    let keys = "check.drain_status = 404\ncheck.weight_header = 'X-Weight'\ncheck.expect = 'ok'";
    let probe = |status, weight, body: &[u8]| {
        let server = answering(response_bytes(status, &[("x-weight", weight)], body));
        one("http", &server, &[PATIENT, keys]).cli(&["probe"])
    };
    assert!(
        probe(404, "100", b"")
            .success()
            .stdout
            .contains("asks to be drained")
    );
    assert!(
        probe(200, "25", b"ok")
            .success()
            .stdout
            .contains("asks for 25% of its weight")
    );
    for invalid in ["101", "-1", "half", "0.5", ""] {
        assert!(!probe(200, invalid, b"ok").success().stdout.contains("asks"));
    }
    probe(503, "25", b"ok").exits(1);
}

#[test]
fn a_check_can_speak_another_version_than_its_pool() {
    let server = answering(response_bytes(200, &[], b""));
    let keys = "http_version = '2'\ncheck.http_version = '1.1'";
    passes(one("http", &server, &[PATIENT, keys]), "status 200");
    fails(
        one("http", &server, &[PATIENT, "check.http_version = '2'"]),
        "HTTP/2",
    );
}

#[test]
fn the_body_must_hold_expect() {
    let probe = |server: &TcpServer| one("http", server, &[PATIENT, "check.expect = 'ready'"]);
    for answer in [
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nrea\r\n2\r\ndy\r\n0\r\n\r\n",
        "HTTP/1.0 200 OK\r\n\r\nall ready",
        "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nready",
    ] {
        passes(probe(&answering(answer)), "the body match");
    }
    let server = answering(response_bytes(200, &[("X-State", "ready")], b"busy"));
    fails(probe(&server), r#"got "busy", wanted "ready""#);
}

#[test]
fn what_is_not_http_fails() {
    let probe = |server: &TcpServer| one("http", server, &[PATIENT]);
    fails(probe(&answering("SSH-2.0-x\r\n\r\n")), "not HTTP/1.1");
    fails(probe(&answering("")), "closed without a response");
}

#[test]
fn a_server_may_answer_before_it_is_asked() {
    let server = TcpServer::start(|mut stream| {
        stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")?;
        stream.read_to_end(&mut Vec::new()).map(drop)
    });
    // Among many, some probes get to run only after their answer has come. Without a PROXY header
    // the request itself would complete the handshake, and so be first.
    let named = |n| format!("{{ name = 's{n}', address = '{server}' }}");
    let servers: Vec<_> = (0..50).map(named).collect();
    let keys = format!(
        "[pools.q]\nservers = [{}]\ncheck.type = 'http'\nproxy_protocol = 'v2'\n{PATIENT}",
        servers.join(",")
    );
    passes(one("http", &server, &[PATIENT, &keys]), "status 200");
}

#[test]
fn the_probe_reads_the_answer_and_closes_with_fin() {
    let (tell, told) = channel();
    let server = TcpServer::start(move |stream| {
        let mut conn = Conn::new(stream);
        conn.read_request()?;
        let sent = conn.try_send(response_bytes(200, &[], &pattern(300_000)));
        let _ = tell.send(sent.and_then(|()| conn.stream().read(&mut [0])));
        Ok(())
    });
    passes(one("http", &server, &[PATIENT]), "status 200");
    assert_eq!(told.recv_timeout(PATIENCE).unwrap().unwrap(), 0);
}

#[test]
fn a_trickling_answer_ends_at_the_timeout() {
    let head = repeating("HTTP/1.1 200 OK\r\nX-Slow: ", b"a".into(), 50);
    fails(one("http", &head, &[HASTY]), "no response in 300ms");
    let body = repeating("HTTP/1.1 200 OK\r\n\r\n", b"a".into(), 50);
    let launch = one("http", &body, &[HASTY, "check.expect = 'ready'"]);
    fails(launch, " in 300ms");
}

#[test]
fn an_endless_answer_ends_at_the_size_cap() {
    let for_ever = "check.interval = '1h'\ncheck.timeout = '1h'";
    let head = repeating("HTTP/1.1 200 OK\r\nX-Long: ", vec![b'a'; 65_536], 20);
    fails(one("http", &head, &[for_ever]), "too large");
    let body = repeating("HTTP/1.1 200 OK\r\n\r\n", vec![b'a'; 65_536], 20);
    passes(one("http", &body, &[for_ever]), "status 200");
    let launch = one("http", &body, &[for_ever, "check.expect = 'ready'"]);
    fails(launch, "in the first 64 KiB");
}

#[test]
fn a_head_that_the_proxy_would_mend_passes() {
    let server = answering("HTTP/1.1 200 OK\r\nX-A : b\r\n c\r\nContent-Length: 0\r\n\r\n");
    passes(one("http", &server, &[PATIENT]), "status 200");
}
