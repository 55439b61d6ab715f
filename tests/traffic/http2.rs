//! HTTP/2 on either side, and what gRPC needs of it.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use rustls::ServerConfig;

use crate::support::*;

const GRPC: [(&str, &str); 2] = [("content-type", "application/grpc"), ("te", "trailers")];

fn to_http2() -> Setup {
    Setup::new("http").pool("http_version = '2'")
}

/// Sends each request's body and trailers back, and keeps the request.
fn echo_server(tls: Option<Arc<ServerConfig>>) -> (TcpServer, Arc<Mutex<Vec<Request>>>) {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let record = seen.clone();
    let server = h2_server(tls, move |mut exchange| {
        exchange.read_body()?;
        record.lock().unwrap().push(exchange.request.clone());
        let mut sender = exchange.answer(200, &[("trailer", "x-sum")], false)?;
        sender.send(&exchange.request.body)?;
        let trailers = exchange.request.trailers.iter();
        sender.end(&trailers.map(|(k, v)| (&**k, &**v)).collect::<Vec<_>>())
    });
    (server, seen)
}

/// Echoes a body and asks for a page, over each version, on a plain and a TLS listener.
fn assert_every_client_is_served(setup: Setup) {
    let plain = free_address();
    let (_lb, secure) = setup.other_listener("plain", "http", plain).start();
    let body = pattern(200_000);
    let check = |client: &str, send: &mut dyn FnMut(&str, &[u8]) -> io::Result<Response>| {
        assert!(send("POST", &body).unwrap().body == body, "{client}");
        assert_eq!(send("GET", b"").unwrap().status, 200, "{client}");
    };
    let mut conn = Conn::open(plain);
    check("HTTP/1.1", &mut |m, b| conn.try_request(m, "/echo", &[], b));
    let mut conn = Conn::new(trusting_client().connect(secure, "localhost").unwrap());
    check("over TLS", &mut |m, b| conn.try_request(m, "/echo", &[], b));
    let client = H2Client::connect(plain);
    check("h2c", &mut |m, b| client.try_request(m, "/echo", &[], b));
    let client = H2Client::connect_tls(secure, trusting_client());
    check("h2", &mut |m, b| client.try_request(m, "/echo", &[], b));
}

#[test]
fn every_client_reaches_an_http1_server() {
    let plain = HttpServer::start("a");
    assert_every_client_is_served(Setup::new("https").server(&plain));
    let secure = HttpServer::start_tls("a", trusted_server(&["h2", "http/1.1"]));
    assert_every_client_is_served(
        Setup::new("https")
            .server(&secure)
            .pool("tls.ca = 'ca.pem'"),
    );
}

#[test]
fn every_client_reaches_an_http2_server() {
    let setup = || Setup::new("https").pool("http_version = '2'");
    let (plain, _) = echo_server(None);
    assert_every_client_is_served(setup().server(&plain));
    let (secure, _) = echo_server(Some(trusted_server(&["h2"])));
    assert_every_client_is_served(setup().server(&secure).pool("tls.ca = 'ca.pem'"));
}

#[test]
fn an_http2_request_becomes_a_proper_http1_one() {
    let server = HttpServer::start("a");
    let (_lb, front) = Setup::new("http").server(&server).start();
    let crumbs = [("cookie", "a=1"), ("cookie", "b=2")];
    let answer = H2Client::connect(front).try_request("GET", "/x?y", &crumbs, b"");
    assert_eq!(answer.unwrap().text(), "a");
    let seen = server.last_request();
    assert_eq!((&*seen.target, &*seen.version), ("/x?y", "HTTP/1.1"));
    assert_eq!(seen.all("host"), ["localhost"]);
    assert_eq!(seen.all("cookie"), ["a=1; b=2"]);
    assert_eq!(seen.header("transfer-encoding"), None);
}

#[test]
fn a_body_of_unknown_length_survives_on_any_method() {
    let server = HttpServer::start("a");
    let (_lb, front) = Setup::new("http").server(&server).start();
    let chunked = [("Transfer-Encoding", "chunked")];
    for method in ["GET", "DELETE"] {
        let answer = H2Client::connect(front).try_request(method, "/echo", &[], b"query");
        assert_eq!(answer.unwrap().text(), "query", "{method}");
        let answer = request(front, method, "/echo", &chunked, b"5\r\nquery\r\n0\r\n\r\n");
        assert_eq!(answer.text(), "query", "{method}");
    }
}

#[test]
fn an_http1_request_becomes_a_proper_http2_one() {
    let (server, seen) = echo_server(None);
    let (_lb, front) = to_http2().server(&server).start();
    let headers = [
        ("Host", "shop.test:8080"),
        ("Connection", "keep-alive, TE"),
        ("Keep-Alive", "timeout=5"),
        ("TE", "trailers"),
        ("Trailer", "X-Sum"),
        ("Transfer-Encoding", "chunked"),
    ];
    let body = b"2\r\nok\r\n0\r\nX-Sum: 7\r\n\r\n";
    let answer = request(front, "POST", "/x?y", &headers, body);
    assert_eq!(answer.text(), "ok");
    assert_eq!(answer.trailers.first().map(|(_, sum)| &**sum), Some("7"));
    let seen = seen.lock().unwrap().remove(0);
    assert_eq!(seen.target, "http://shop.test:8080/x?y");
    assert_eq!(seen.all("x-forwarded-for"), ["127.0.0.1"]);
}

#[test]
fn streams_run_side_by_side_and_each_is_balanced() {
    let [a, b] = ["a", "b"].map(HttpServer::start);
    a.hold();
    b.hold();
    let (_lb, front) = Setup::new("http").server(&a).server(&b).start();
    let client = H2Client::connect(front);
    let streams = [(); 40].map(|()| client.begin("GET", "/", &[], true).unwrap());
    a.wait_for_requests(20);
    b.wait_for_requests(20);
    a.release();
    b.release();
    for (_, answer) in streams {
        assert_eq!(answer.whole().unwrap().status, 200);
    }
}

#[test]
fn clients_share_a_connection_to_an_http2_server() {
    let (server, _) = echo_server(None);
    let setup = to_http2().pool("idle_timeout = '1m'");
    let (_lb, front) = setup.server(&server).start();
    for _ in 0..10 {
        assert_eq!(get(front, "/").status, 200);
    }
    assert_eq!(server.accepted(), 1);
}

#[test]
fn grpc_streams_both_ways_and_ends_with_trailers() {
    let server = h2_server(None, |mut exchange| {
        let te = exchange.request.header("te").unwrap_or("none").to_owned();
        let mut sender = exchange.answer(200, &GRPC[..1], false)?;
        while let Some(piece) = exchange.body.piece()? {
            sender.send(&piece)?;
        }
        sender.end(&[("grpc-status", "0"), ("x-te", &te)])
    });
    let (_lb, front) = to_http2().server(&server).start();
    let client = H2Client::connect(front);
    let (mut sender, answer) = client.begin("POST", "/Chat/Talk", &GRPC, false).unwrap();
    let (mut head, mut body) = answer.head().unwrap();
    for word in ["one", "two", "three"] {
        sender.send(word.as_bytes()).unwrap();
        assert_eq!(body.piece().unwrap().unwrap(), word);
    }
    sender.end(&[]).unwrap();
    body.read_into(&mut head.message).unwrap();
    let trailers = [("grpc-status", "0"), ("x-te", "trailers")];
    assert_eq!(head.trailers, trailers.map(|(k, v)| (k.into(), v.into())));
}

#[test]
fn a_trailers_only_error_stays_one_frame() {
    let server = h2_server(None, |mut exchange| {
        exchange.read_body()?;
        let headers = [GRPC[0], ("grpc-status", "5")];
        exchange.answer(200, &headers, true).map(drop)
    });
    let (_lb, front) = to_http2().server(&server).start();
    let client = H2Client::connect(front);
    let (mut sender, answer) = client.begin("POST", "/Shop/Find", &GRPC, false).unwrap();
    sender.send(&[0; 5]).unwrap();
    sender.end(&[]).unwrap();
    let (head, mut body) = answer.head().unwrap();
    assert_eq!(head.header("grpc-status"), Some("5"));
    assert!(body.has_ended());
    assert_eq!(body.piece().unwrap(), None);
}

#[test]
fn a_reset_stream_is_passed_on_and_spares_the_connection() {
    let server = h2_server(None, |mut exchange| {
        let mut sender = exchange.answer(200, &[], false)?;
        sender.send(b"start")?;
        if exchange.body.piece()?.is_some_and(|piece| piece == "fail") {
            sender.reset(h2::Reason::INTERNAL_ERROR);
            return Ok(());
        }
        sender.end(&[])
    });
    let (_lb, front) = to_http2().server(&server).start();
    let client = H2Client::connect(front);
    let (mut sender, answer) = client.begin("POST", "/", &[], false).unwrap();
    let (mut head, mut body) = answer.head().unwrap();
    sender.send(b"fail").unwrap();
    assert!(!is_timeout(&body.read_into(&mut head.message).unwrap_err()));
    assert_eq!(client.get("/").text(), "start");
}

/// Relays to `server`. Connections made before `era` last changed swallow everything.
fn relay(server: SocketAddr, era: Arc<AtomicUsize>) -> TcpServer {
    TcpServer::start(move |client| {
        let (server, born) = (try_connect(server)?, era.load(SeqCst));
        server.set_read_timeout(None)?;
        let pump = |mut from: &std::net::TcpStream, mut to: &std::net::TcpStream| {
            let mut buffer = [0; 4096];
            while let Ok(count @ 1..) = from.read(&mut buffer) {
                if era.load(SeqCst) == born {
                    let _ = to.write_all(&buffer[..count]);
                }
            }
        };
        thread::scope(|scope| {
            scope.spawn(|| pump(&server, &client));
            pump(&client, &server);
            server.shutdown(Shutdown::Both)
        })
    })
}

#[test]
fn a_silent_server_connection_is_replaced_once_for_all_its_requests() {
    let (server, _) = echo_server(None);
    let era = Arc::new(AtomicUsize::new(0));
    let path = relay(server.address, era.clone());
    let setup = to_http2().pool("idle_timeout = '5m'");
    let (_lb, front) = setup.server(&path).start();
    assert_eq!(get(front, "/").status, 200);
    era.fetch_add(1, SeqCst);
    let mut waiting = Vec::new();
    eventually("a new request is served", || {
        let mut conn = Conn::open(front);
        conn.stream().set_read_timeout(Some(ms(500))).unwrap();
        let response = conn.try_request("GET", "/", &[], b"");
        waiting.push(conn);
        response.is_ok_and(|response| response.status == 200)
    });
    assert_eq!(path.accepted(), 2);
}

#[test]
fn a_server_connection_that_goes_silent_is_replaced() {
    let (server, _) = echo_server(None);
    let era = Arc::new(AtomicUsize::new(0));
    let path = relay(server.address, era.clone());
    let setup = to_http2().pool("idle_timeout = '5m'");
    let (_lb, front) = setup.server(&path).start();
    assert_eq!(get(front, "/").status, 200);
    era.fetch_add(1, SeqCst);
    assert_eq!(get(front, "/").status, 200);
    assert_eq!(path.accepted(), 2);
}
