//! What the end of a connection means: `on_client_close`, and TLS's close_notify.

use std::{
    io::{self, Read, Write},
    net::Shutdown,
    sync::mpsc,
};

use crate::{assert_own_answer, pairings::*, raw2::*, support::*};

const ABORT: &str = "on_client_close = 'abort'";

/// `/poll` gets no response, `/events` the start of one, and any other target a whole one.
fn polling_server() -> TcpServer {
    scripted_http(|conn, mut request| {
        conn.read_body(&mut request.message)?;
        match &*request.target {
            "/poll" => {}
            "/events" => conn.try_send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")?,
            _ => return conn.try_send(response_bytes(200, &[], &request.body)),
        }
        conn.read_bytes(1).and_then(|_| hang_up())
    })
}

#[test]
fn with_abort_clients_that_close_free_their_slots() {
    let server = polling_server();
    let setup = Setup::new("http")
        .listener(ABORT)
        .pool("max_connections = 3");
    let setup = setup
        .pool("breaker.consecutive_failures = 1")
        .pool("idle_timeout = '50ms'");
    let (lb, front) = setup.server(&server).start();
    for (method, target, body) in [
        ("GET", "/poll", Vec::new()),
        ("POST", "/poll", pattern(100)),
        ("POST", "/poll", pattern(100_000)),
        ("GET", "/events", Vec::new()),
    ] {
        println!("{method} {target} with {} bytes", body.len());
        let clients = [(); 3].map(|()| {
            let mut conn = Conn::open(front);
            conn.send(request_bytes(method, target, &[], &body));
            if target == "/events" {
                conn.read_response_head().unwrap();
            }
            conn
        });
        lb.wait_for_server("back", &server, "active", 3);
        assert_own_answer(&get(front, "/"), 503);
        drop(clients);
        lb.wait_for_server("back", &server, "active", 0);
        eventually_eq("connections at the server", 0, || server.open());
        assert_eq!(get(front, "/").status, 200);
    }
    assert_no_server_is_blamed(&lb);
}

#[test]
fn with_abort_a_tls_client_may_close_in_either_way() {
    let server = polling_server();
    let setup = Setup::new("https")
        .listener(ABORT)
        .top("log.access = 'access.log'");
    let (lb, front) = setup.server(&server).start();
    for notify in [true, false] {
        let mut conn = Conn::new(trusting_client().connect(front, "localhost").unwrap());
        conn.send(request_bytes("GET", "/poll", &[], b""));
        lb.wait_for_server("back", &server, "active", 1);
        if notify {
            conn.stream().conn.send_close_notify();
            conn.stream().flush().unwrap();
        }
        // After close_notify, evenkeel may have reset the connection already.
        let closed = conn.stream().sock.shutdown(Shutdown::Write);
        assert!(closed.is_ok() || notify);
        lb.wait_for_server("back", &server, "active", 0);
    }
    eventually_eq("requests that the client ended", 2, || {
        read_text(lb.path("access.log"))
            .matches(r#""ended_by":"client""#)
            .count()
    });
}

#[test]
fn with_abort_an_http2_servers_stream_is_cancelled() {
    let server = TcpServer::start(|stream| {
        let mut peer = Raw2::server(stream)?;
        peer.wait_for(RST_STREAM).map(drop)
    });
    let setup = toward(Http2).listener(ABORT).pool("idle_timeout = '5m'");
    let (lb, front) = setup.server(&server).start();
    let mut conn = Conn::open(front);
    conn.send(request_bytes("GET", "/", &[], b""));
    eventually_eq("connections at the server", 1, || server.open());
    std::thread::sleep(ms(200));
    drop(conn);
    lb.wait_for_server("back", &server, "active", 0);
    eventually_eq("connections at the server", 0, || server.open());
}

#[test]
fn with_abort_a_pipelined_request_is_not_taken_for_a_close() {
    let server = HttpServer::start("a");
    server.hold();
    let (_lb, front) = Setup::new("http").listener(ABORT).server(&server).start();
    let mut conn = Conn::open(front);
    conn.send(request_bytes("POST", "/echo", &[], b"one"));
    server.wait_for_requests(1);
    conn.send(request_bytes("POST", "/echo", &[], b"two"));
    std::thread::sleep(ms(50));
    server.release();
    assert_eq!(
        [(); 2].map(|()| conn.read_response().unwrap().text()),
        ["one", "two"]
    );
}

#[test]
fn with_finish_a_client_that_half_closes_gets_its_response() {
    let server = HttpServer::start("a");
    server.set_delay(ms(100));
    let setup = Setup::new("http").listener("on_client_close = 'finish'");
    let (_lb, front) = setup.server(&server).start();
    let mut conn = Conn::open(front);
    conn.send(request_bytes("GET", "/", &[], b""));
    conn.stream().shutdown(Shutdown::Write).unwrap();
    assert_eq!(conn.read_response().unwrap().text(), "a");
}

/// Sends four bytes of body, framed as the target says, and closes without close_notify.
fn abrupt_tls_server() -> TcpServer {
    let config = trusted_server(&["http/1.1"]);
    TcpServer::start(move |tcp| {
        let mut conn = Conn::new(tls_accept(&config, tcp)?);
        let rest = match &*conn.read_request()?.target {
            "/short" => "Content-Length: 9\r\n\r\nbody",
            "/chunked" => "Transfer-Encoding: chunked\r\n\r\n4\r\nbody\r\n",
            _ => "\r\nbody",
        };
        conn.try_send(format!("HTTP/1.1 200 OK\r\n{rest}"))
    })
}

#[track_caller]
fn assert_cut(result: io::Result<Response>) {
    match result {
        Ok(response) => assert_own_answer(&response, 502),
        Err(error) => assert!(!is_timeout(&error)),
    }
}

#[test]
fn without_require_close_notify_a_bare_close_ends_only_a_body_with_no_length() {
    let server = abrupt_tls_server();
    let tls = "tls = { ca = 'ca.pem', require_close_notify = false }";
    let (lb, front) = Setup::new("http").pool(tls).server(&server).start();
    let fetch = |version, path| Client::open(version, front).try_request("GET", path, &[], b"");
    for version in VERSIONS {
        assert_eq!(fetch(version, "/").unwrap().text(), "body");
    }
    assert_no_server_is_blamed(&lb);
    for version in VERSIONS {
        assert_cut(fetch(version, "/short"));
        assert_cut(fetch(version, "/chunked"));
    }
}

#[test]
fn the_error_for_a_missing_close_notify_names_the_key() {
    let server = abrupt_tls_server();
    let setup = Setup::new("http").top("log.access = 'access.log'");
    let (lb, front) = setup.pool("tls.ca = 'ca.pem'").server(&server).start();
    assert_cut(try_get(front, "/"));
    eventually("a log names the key", || {
        (lb.log() + &read_text(lb.path("access.log"))).contains("require_close_notify")
    });
}

/// Reads to the end, which is an error unless it is a close_notify.
fn read_rest(mut tls: impl Read) -> Result<(), String> {
    io::copy(&mut tls, &mut io::sink())
        .map(drop)
        .map_err(|error| error.to_string())
}

#[test]
fn an_idle_connection_to_a_server_is_closed_with_close_notify() {
    for (version, alpn) in [(Http1, "http/1.1"), (Http2, "h2")] {
        let (config, (tell, told)) = (trusted_server(&[alpn]), mpsc::channel());
        let server = TcpServer::start(move |tcp| {
            let mut tls = tls_accept(&config, tcp)?;
            if version == Http1 {
                Conn::new(&mut tls).read_request()?;
                tls.write_all(&response_bytes(200, &[], b""))?;
            } else {
                let mut peer = Raw2::server(&mut tls)?;
                let stream = peer.wait_for(HEADERS)?.stream;
                peer.send_bytes(&headers_frame(stream, &[(":status", "200")], END_STREAM))?;
            }
            tell.send(read_rest(tls)).map_err(io::Error::other)
        });
        let setup = toward(version)
            .pool("tls.ca = 'ca.pem'")
            .pool("idle_timeout = '100ms'");
        let (_lb, front) = setup.server(&server).start();
        assert_eq!(get(front, "/").status, 200);
        assert_eq!(told.recv_timeout(PATIENCE).unwrap(), Ok(()), "{version:?}");
    }
}

#[test]
fn an_idle_connection_from_a_client_is_closed_with_close_notify() {
    let server = HttpServer::start("a");
    let setup = Setup::new("https").server(&server);
    for (idle_timeout, stop) in [("500ms", false), ("5m", true)] {
        let (lb, front) = setup
            .listener(&format!("idle_timeout = '{idle_timeout}'"))
            .start();
        let mut one = Conn::new(trusting_client().connect(front, "localhost").unwrap());
        assert_eq!(one.get("/").status, 200);
        let mut two = trusting_client()
            .alpn(&["h2"])
            .connect(front, "localhost")
            .unwrap();
        let mut client = Raw2::client_over(&mut two, 65_535).unwrap();
        client.request("GET", &[], END_STREAM).unwrap();
        client.wait_for(HEADERS).unwrap();
        if stop {
            lb.signal(Signal::TERM);
        }
        assert_eq!(
            [read_rest(one.reader), read_rest(two)],
            [Ok(()), Ok(())],
            "{idle_timeout}"
        );
    }
}
