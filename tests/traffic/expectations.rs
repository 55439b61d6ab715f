//! `Expect: 100-continue` (RFC 9110, section 10.1.1): the server decides, unless it says nothing.

use std::{
    net::SocketAddr,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use crate::{assert_own_answer, pairings::*, raw2::*, support::*};

/// A little less than the server's silence after which evenkeel sends 100 itself.
const SILENCE: Duration = Duration::from_millis(240);

/// A client that has sent the head of a 4-byte upload and waits to be told to go on.
enum Waiting {
    Http1(Conn),
    Http2(Raw2),
}

impl Waiting {
    fn begin(version: Version, front: SocketAddr, expect: &str) -> Self {
        let headers = [("expect", expect), ("content-length", "4")];
        match version {
            Http1 => {
                let mut conn = Conn::open(front);
                conn.send(request_bytes("PUT", "/", &headers, b""));
                Self::Http1(conn)
            }
            Http2 => {
                let mut client = Raw2::client(front, 65_535).unwrap();
                client.request("PUT", &headers, 0).unwrap();
                Self::Http2(client)
            }
        }
    }

    fn next_status(&mut self) -> u16 {
        match self {
            Self::Http1(conn) => conn.read_response_head().unwrap().status,
            // HPACK for the statuses of these tests.
            Self::Http2(client) => match client.wait_for(HEADERS).unwrap().payload[..] {
                [0x48, 0x82, 0x08, 0x01] => 100,
                [0x88, ..] => 200,
                [0x48, 0x83, 0x64, 0x0e, 0xff, ..] => 307,
                [0x48, 0x82, 0x68, 0x01, ..] => 401,
                ref other => panic!("another status: {other:x?}"),
            },
        }
    }

    fn send_body(&mut self) {
        match self {
            Self::Http1(conn) => conn.send("body"),
            Self::Http2(client) => client.send(DATA, END_STREAM, 1, b"body").unwrap(),
        }
    }
}

#[test]
fn a_server_may_refuse_before_the_client_sends_its_body() {
    for (version, status) in [(Http1, 307), (Http1, 401), (Http2, 307)] {
        let (tell, told) = mpsc::channel();
        let think = move |request: &Request| {
            tell.send(request.all("expect").join(",")).unwrap();
            thread::sleep(ms(100));
        };
        let server = match version {
            Http1 => scripted_http(move |conn, request| {
                think(&request);
                conn.try_send(response_bytes(status, &[], b""))
            }),
            Http2 => h2_server(None, move |mut exchange| {
                think(&exchange.request);
                exchange.answer(status, &[], true).map(drop)
            }),
        };
        // The first try fails, and the expectation must go on to the second.
        let setup = toward(version).pool("strategy = 'failover'");
        let (_lb, front) = setup.server(free_address()).server(&server).start();
        for (client, expect) in [
            (Http1, "100-continue"),
            (Http1, "100-Continue"),
            (Http2, "100-continue"),
        ] {
            println!("{client:?} to {version:?}");
            let began = Instant::now();
            let mut waiting = Waiting::begin(client, front, expect);
            let mut first = waiting.next_status();
            // A loaded machine may delay the server for long enough.
            if first == 100 && began.elapsed() >= SILENCE {
                first = waiting.next_status();
            }
            assert_eq!(first, status);
            let seen = told.recv_timeout(PATIENCE).unwrap();
            assert_eq!(seen.to_lowercase(), "100-continue");
        }
    }
}

#[test]
fn a_servers_own_continue_is_passed_on_without_the_wait() {
    let one = HttpServer::start("a");
    let two = TcpServer::start(|stream| {
        let mut peer = Raw2::server(stream)?;
        loop {
            let frame = peer.read()?;
            let (status, flags) = match (frame.kind, frame.flags & END_STREAM) {
                (HEADERS, _) => ("100", 0),
                (DATA, END_STREAM) => ("200", END_STREAM),
                _ => continue,
            };
            peer.send_bytes(&headers_frame(frame.stream, &[(":status", status)], flags))?;
        }
    });
    for (version, server) in [(Http1, one.address), (Http2, two.address)] {
        let (_lb, front) = toward(version).server(server).start();
        for client in VERSIONS {
            eventually("a 100 comes sooner than evenkeel's own would", || {
                let began = Instant::now();
                let mut waiting = Waiting::begin(client, front, "100-continue");
                assert_eq!(waiting.next_status(), 100);
                if began.elapsed() >= SILENCE {
                    return false;
                }
                waiting.send_body();
                assert_eq!(waiting.next_status(), 200, "{client:?} to {version:?}");
                true
            });
        }
    }
    assert_eq!(one.last_request().all("expect"), ["100-continue"]);
}

#[test]
fn a_client_is_told_to_go_on_when_the_server_says_nothing() {
    for version in VERSIONS {
        let server = echoing(version);
        let (_lb, front) = toward(version).server(&server).start();
        for client in VERSIONS {
            let began = Instant::now();
            let mut waiting = Waiting::begin(client, front, "100-continue");
            assert_eq!(waiting.next_status(), 100);
            assert!(began.elapsed() >= SILENCE, "{client:?} to {version:?}");
            waiting.send_body();
            assert_eq!(waiting.next_status(), 200, "{client:?} to {version:?}");
        }
    }
}

#[test]
fn a_client_need_not_wait_or_have_a_body() {
    for version in VERSIONS {
        let server = echoing(version);
        let (_lb, front) = toward(version).server(&server).start();
        for mut client in VERSIONS.map(|client| Client::open(client, front)) {
            for body in [pattern(4), Vec::new(), pattern(200_000)] {
                let response =
                    client.try_request("POST", "/", &[("Expect", "100-continue")], &body);
                assert!(response.unwrap().body == body);
            }
        }
    }
}

#[test]
fn a_body_that_was_never_sent_does_not_spoil_either_connection() {
    let server = scripted_http(|conn, mut request| {
        let status = if request.method == "PUT" { 401 } else { 200 };
        conn.try_send(response_bytes(status, &[], request.target.as_bytes()))?;
        conn.read_body(&mut request.message).map(drop)
    });
    let (lb, front) = Setup::new("http").server(&server).start();
    let mut conn = Conn::open(front);
    let headers = [("Expect", "100-continue"), ("Content-Length", "4")];
    let refusal = conn.request("PUT", "/", &headers, b"");
    // Whether the client's next bytes are the body or a request cannot be known.
    assert_eq!((refusal.status, refusal.closes()), (401, true));
    drop(conn);
    lb.wait_for_server("back", &server, "active", 0);
    assert_eq!(request(front, "POST", "/next", &[], b"").text(), "/next");
}

#[test]
fn an_empty_expectation_is_none_and_an_unknown_one_gets_417() {
    for version in VERSIONS {
        let server = responding(version, |request| {
            let seen = format!("{:?} {}", request.header("expect"), request.text());
            (Vec::new(), seen.into())
        });
        let (_lb, front) = toward(version).server(&server).start();
        let post = |client, expect| {
            let mut client = Client::open(client, front);
            client
                .try_request("POST", "/", &[("Expect", expect)], b"body")
                .unwrap()
        };
        for (client, expect) in [(Http1, ""), (Http1, " \t"), (Http2, "")] {
            assert_eq!(post(client, expect).text(), "None body");
        }
        for client in VERSIONS {
            assert_own_answer(&post(client, "200-ok"), 417);
        }
    }
}

#[test]
fn a_server_that_accepts_without_a_continue_gets_the_body() {
    let (tell, told) = mpsc::channel();
    let server = scripted_http(move |conn, _| {
        conn.try_send(response_bytes(200, &[], b""))?;
        tell.send(conn.read_bytes(4)?).unwrap();
        Ok(())
    });
    let (_lb, front) = Setup::new("http").server(&server).start();
    for version in VERSIONS {
        let mut waiting = Waiting::begin(version, front, "100-continue");
        assert_eq!([waiting.next_status(), waiting.next_status()], [100, 200]);
        waiting.send_body();
        assert_eq!(told.recv_timeout(PATIENCE).unwrap(), b"body");
    }
}
