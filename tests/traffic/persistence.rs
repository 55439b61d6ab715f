//! When an HTTP/1 connection carries another request (RFC 9112, section 9), on either side.

use std::{
    io::{self, Write},
    net::{Shutdown, TcpStream},
    sync::mpsc,
    thread,
};

use crate::{assert_own_answer, support::*};

const WAYS_TO_SAY_CLOSE: [&[&str]; 5] = [
    &["close", "keep-alive"],
    &["keep-alive", "close"],
    &["keep-alive", "X-One, CLOSE", "keep-alive"],
    &["keep-alive,close"],
    &[", close ,keep-alive"],
];

fn connection_lines<'a>(values: &[&'a str]) -> Vec<(&'static str, &'a str)> {
    values.iter().map(|&value| ("Connection", value)).collect()
}

fn keeping_connections() -> Setup {
    Setup::new("http").pool("idle_timeout = '5m'")
}

#[test]
fn any_close_among_a_clients_connection_options_wins() {
    let server = HttpServer::start("a");
    let (_lb, front) = Setup::new("http").server(&server).start();
    for values in WAYS_TO_SAY_CLOSE {
        let mut conn = Conn::open(front);
        let first = request_bytes("GET", "/", &connection_lines(values), b"");
        conn.send([first, request_bytes("GET", "/next", &[], b"")].concat());
        assert!(conn.read_response().unwrap().closes(), "{values:?}");
        assert!(conn.is_closed(), "{values:?}");
    }
    assert_eq!(server.request_count(), WAYS_TO_SAY_CLOSE.len());
}

#[test]
fn any_close_among_a_servers_connection_options_wins() {
    // It never closes, so only the header can keep a connection from being used again.
    let server = scripted_http(|conn, request| {
        let values = WAYS_TO_SAY_CLOSE[request.target[1..].parse::<usize>().unwrap()];
        conn.try_send(response_bytes(200, &connection_lines(values), b"ok"))
    });
    let (_lb, front) = keeping_connections().server(&server).start();
    let mut conn = Conn::open(front);
    for (index, values) in WAYS_TO_SAY_CLOSE.iter().enumerate() {
        for _ in 0..2 {
            assert!(!conn.get(&format!("/{index}")).closes(), "{values:?}");
        }
        assert_eq!(server.accepted(), 2 * (index + 1), "{values:?}");
    }
}

#[test]
fn an_http_1_0_client_gets_no_informational_response_and_no_chunks() {
    let server = scripted_http(|conn, mut request| {
        conn.try_send("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 102 Processing\r\n\r\n")?;
        conn.read_body(&mut request.message)?;
        conn.try_send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: A\r\n\r\n")?;
        conn.try_send("2\r\nok\r\n0\r\nA: 1\r\n\r\n")
    });
    let (_lb, front) = Setup::new("http").server(&server).start();
    for field in [
        "Expect: 100-continue",
        "Connection: keep-alive",
        "TE: trailers",
    ] {
        let mut conn = Conn::open(front);
        conn.send(format!(
            "PUT / HTTP/1.0\r\n{field}\r\nContent-Length: 4\r\n\r\nbody"
        ));
        let head = conn.read_response_head().unwrap();
        assert_eq!((head.status, head.header("transfer-encoding")), (200, None));
        assert_eq!(io::read_to_string(conn.reader).unwrap(), "ok", "{field}");
    }
}

/// Asks for responses that have no body, from a server that sends one all the same.
fn assert_no_body_follows(setup: Setup) {
    let (_lb, front) = setup.start();
    let mut conn = Conn::open(front);
    for framing in ["length", "none"] {
        for (method, status) in [("HEAD", 200), ("GET", 204), ("GET", 304)] {
            let path = format!("/{status}");
            let response = conn.request(method, &path, &[("X-Framing", framing)], b"");
            assert_eq!(response.status, status, "{framing}");
            let next = conn.get("/200");
            assert_eq!((&*next.version, &*next.text()), ("HTTP/1.1", "body"));
        }
    }
}

#[test]
fn no_body_follows_head_204_or_304_from_an_http1_server() {
    let server = scripted_http(|conn, request| {
        let rest = match request.header("x-framing") {
            Some("length") => "Content-Length: 4\r\n\r\nbody",
            _ => "Transfer-Encoding: chunked\r\n\r\n4\r\nbody\r\n0\r\n\r\n",
        };
        conn.try_send(format!("HTTP/1.1 {} Mock\r\n{rest}", &request.target[1..]))
    });
    assert_no_body_follows(keeping_connections().server(&server));
}

#[test]
fn no_body_follows_head_204_or_304_from_an_http2_server() {
    let server = h2_server(None, |mut exchange| {
        let (_, status) = exchange.request.target.rsplit_once('/').unwrap();
        let mut sender = exchange.answer(status.parse().unwrap(), &[], false)?;
        sender.send(b"body")?;
        sender.end(&[])
    });
    assert_no_body_follows(
        Setup::new("http")
            .pool("http_version = '2'")
            .server(&server),
    );
}

#[test]
fn a_kept_server_connection_that_closed_or_spoke_is_discarded_before_use() {
    let spoilers: [fn(&mut TcpStream) -> io::Result<()>; 4] = [
        |stream| stream.shutdown(Shutdown::Write),
        |stream| stream.write_all(b"HTTP/1.1 408 Timeout\r\nContent-Length: 0\r\n\r\n"),
        |stream| stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nstray"),
        |stream| stream.write_all(b"x"),
    ];
    let (served, connections) = mpsc::channel();
    let server = scripted_http(move |conn, mut request| {
        conn.read_body(&mut request.message)?;
        served.send(conn.stream().try_clone()?).unwrap();
        conn.try_send(response_bytes(200, &[], &request.body))
    });
    let setup = keeping_connections().pool("retries = 0");
    let (lb, front) = setup.server(&server).start();
    let mut conn = Conn::open(front);
    for spoil in spoilers.repeat(3) {
        // A POST is never sent twice, so it succeeds only if it counted as unsent.
        assert_eq!(conn.request("POST", "/", &[], b"pay").text(), "pay");
        spoil(&mut connections.recv_timeout(PATIENCE).unwrap()).unwrap();
        // One turn of the worker's event loop, in which it learns of the bytes.
        assert_own_answer(
            &request(front, "CONNECT", "a:1", &[("Host", "a:1")], b""),
            405,
        );
    }
    assert_eq!(conn.request("POST", "/", &[], b"pay").text(), "pay");
    assert_eq!(server.accepted(), 3 * spoilers.len() + 1);
    assert_eq!(lb.metric("evenkeel_server_errors_total", &[]), 0.0);
}

#[test]
fn a_101_that_was_not_asked_for_opens_no_tunnel() {
    let server = scripted_http(|conn, _| {
        let granted = [("Connection", "Upgrade"), ("Upgrade", "websocket")];
        conn.try_send(response_bytes(101, &granted, b""))?;
        io::copy(&mut conn.reader, &mut io::sink()).map(drop)
    });
    let (_lb, front) = Setup::new("http").server(&server).start();
    for head in [
        "GET / HTTP/1.1\r\nHost: a",
        "GET / HTTP/1.1\r\nHost: a\r\nUpgrade: websocket",
        "GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade",
        "GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: h2c",
        "GET / HTTP/1.0\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket",
    ] {
        println!("sending {head:?}");
        let mut conn = Conn::open(front);
        conn.send(format!("{head}\r\n\r\n"));
        assert_own_answer(&conn.read_response().unwrap(), 502);
    }
    assert_own_answer(&H2Client::connect(front).get("/"), 502);
    eventually("the server's connections close", || server.open() == 0);
}

#[test]
fn a_server_connection_is_not_reused_after_a_declined_upgrade_with_a_body() {
    let server = HttpServer::start("a");
    let (_lb, front) = keeping_connections().server(&server).start();
    let upgrade = [("Connection", "Upgrade"), ("Upgrade", "websocket")];
    let chunked = [upgrade[0], upgrade[1], ("Transfer-Encoding", "chunked")];
    for (headers, body) in [(&upgrade[..], "body"), (&chunked, "4\r\nbody\r\n0\r\n\r\n")] {
        let declined = request(front, "POST", "/echo", headers, body.as_bytes());
        assert_eq!(declined.text(), "body");
        let before = server.accepted();
        assert_eq!(get(front, "/").status, 200);
        assert_eq!(server.accepted(), before + 1, "{headers:?}");
    }
}

#[test]
fn a_pipelining_client_does_not_starve_others() {
    let server = HttpServer::start("a");
    // A redirect waits for no server, so nothing but fairness makes the worker turn to others.
    let routes = "routes = [{ path = '/moved', redirect = { to = 'http://a.test/' } }]";
    let (_lb, front) = Setup::new("http").listener(routes).server(&server).start();
    let batch = request_bytes("GET", "/moved", &[], b"").repeat(2000);
    let mut busy = Conn::open(front);
    let [mut out, closer] = [(); 2].map(|()| busy.stream().try_clone().unwrap());
    let writer = thread::spawn(move || while out.write_all(&batch).is_ok() {});
    assert!(busy.read_response().unwrap().header("location").is_some());
    let reader = thread::spawn(move || io::copy(&mut busy.reader, &mut io::sink()));
    for _ in 0..5 {
        assert_eq!(get(front, "/").text(), "a");
    }
    assert!(!writer.is_finished() && !reader.is_finished());
    closer.shutdown(Shutdown::Both).unwrap();
}
