//! Sloppy or old peers whose meaning is clear: their messages pass, rewritten in clean form.

use std::io;

use crate::{assert_own_answer, pairings::*, support::*};

/// Gives the response that the target's number picks, and never closes.
fn serving(responses: Vec<String>) -> TcpServer {
    scripted_http(move |conn, request| {
        conn.try_send(&responses[request.target[1..].parse::<usize>().unwrap()])
    })
}

#[test]
fn extra_spaces_in_a_response_are_removed() {
    let starts = [
        "HTTP/1.1  200  OK\r\nX-Tag: 1",
        "HTTP/1.1   200 OK\r\nX-Tag: 1",
        "HTTP/1.0 200   OK\r\nX-Tag:1",
        "HTTP/1.1 200 OK\r\nX-Tag: \t 1 \t",
        // RFC 9112, section 5.1.
        "HTTP/1.1 200 OK\r\nX-Tag : 1",
    ];
    let whole = |start| format!("{start}\r\nContent-Length: 2\r\n\r\nok");
    let server = serving(starts.map(whole).into());
    let (_lb, front) = Setup::new("http").server(&server).start();
    for (index, start) in starts.iter().enumerate() {
        let (mut conn, path) = (Conn::open(front), format!("/{index}"));
        conn.send(request_bytes("GET", &path, &[], b""));
        let lines = std::iter::from_fn(|| Some(conn.read_line().unwrap()));
        let lines: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        assert_eq!(lines[0], "HTTP/1.1 200 OK", "{start:?}");
        assert!(lines.contains(&"X-Tag: 1".into()), "{lines:?}");
        let response = H2Client::connect(front).get(&path);
        assert_eq!(
            (response.header("x-tag"), &*response.text()),
            (Some("1"), "ok")
        );
    }
}

#[test]
fn an_http_1_0_response_in_chunks_passes_and_its_connection_is_not_reused() {
    let fields = [
        "",
        "Connection: keep-alive\r\n",
        "Connection: keep-alive\r\nContent-Length: 1\r\n",
    ];
    let rest = "Transfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n";
    let server = serving(
        fields
            .map(|it| format!("HTTP/1.0 200 OK\r\n{it}{rest}"))
            .into(),
    );
    let setup = Setup::new("http").pool("idle_timeout = '5m'");
    let (_lb, front) = setup.server(&server).start();
    for mut client in VERSIONS.map(|version| Client::open(version, front)) {
        for path in ["/0", "/1", "/2"] {
            let before = server.accepted();
            assert_eq!(client.get(path, &[]).text(), "ok", "{path}");
            assert_eq!(server.accepted(), before + 1, "{path}");
        }
    }
}

/// Signed uploads carry a signature of this size on each chunk.
fn with_extensions(chunks: usize) -> String {
    let chunk = format!("4;chunk-signature={}\r\ndata\r\n", "0".repeat(64));
    chunk.repeat(chunks) + "0\r\n\r\n"
}

#[test]
fn any_number_of_a_requests_chunks_may_have_an_extension() {
    for version in VERSIONS {
        let server = echoing(version);
        let (_lb, front) = toward(version).server(&server).start();
        for chunks in [300, 3000] {
            let (framing, body) = ([("Transfer-Encoding", "chunked")], with_extensions(chunks));
            let response = request(front, "PUT", "/", &framing, body.as_bytes());
            assert!(
                response.text() == "data".repeat(chunks),
                "{}",
                response.status
            );
        }
    }
}

#[test]
fn any_number_of_a_responses_chunks_may_have_an_extension() {
    let head = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
    let server = serving(vec![format!("{head}{}", with_extensions(3000))]);
    let (_lb, front) = Setup::new("http").server(&server).start();
    for version in VERSIONS {
        assert!(Client::open(version, front).get("/0", &[]).text() == "data".repeat(3000));
    }
}

const KEEP_ALIVE: &str = "GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n";

#[test]
fn an_http_1_0_client_is_told_close_when_the_response_has_no_length() {
    let chunks = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n";
    for (version, server) in [
        (Http1, answering_once(chunks)),
        (Http1, answering_once("HTTP/1.1 200 OK\r\n\r\nok")),
        (
            Http1,
            answering_once("HTTP/1.0 200 OK\r\nConnection: keep-alive\r\n\r\nok"),
        ),
        (Http2, responding(Http2, |_| (Vec::new(), b"ok".into()))),
    ] {
        let (_lb, front) = toward(version).server(&server).start();
        let mut conn = Conn::open(front);
        conn.send(KEEP_ALIVE);
        assert_eq!(
            conn.read_response_head().unwrap().all("connection"),
            ["close"]
        );
        assert_eq!(io::read_to_string(conn.reader).unwrap(), "ok");
    }
}

#[test]
fn an_http_1_0_client_is_kept_alive_when_the_response_has_a_length() {
    let server = HttpServer::start("a");
    let (_lb, front) = Setup::new("http").server(&server).start();
    let mut conn = Conn::open(front);
    for status in [200, 204, 304, 200] {
        server.set_status(status);
        conn.send(KEEP_ALIVE);
        let response = conn.read_response().unwrap();
        assert_eq!(
            (response.status, response.all("connection")),
            (status, vec!["keep-alive"])
        );
    }
}

#[test]
fn plain_http_to_an_https_port_gets_a_400_that_says_so() {
    let server = HttpServer::start("a");
    let (lb, front) = Setup::new("https").server(&server).start();
    let requests = [
        request_bytes("GET", "/", &[], b""),
        request_bytes("OPTIONS", "*", &[], b""),
        request_bytes("PROPFIND", "/", &[], b""),
        request_bytes("POST", "/", &[], &pattern(50_000)),
        b"GET / HTTP/1.0\r\n\r\n".into(),
    ];
    for sent in &requests {
        for split in [0, 1] {
            let mut conn = Conn::open(front);
            conn.send(&sent[..split]);
            std::thread::sleep(ms(10));
            conn.send(&sent[split..]);
            let response = conn.read_response().unwrap();
            assert_own_answer(&response, 400);
            assert!(
                response.text().to_uppercase().contains("HTTPS"),
                "{}",
                response.text()
            );
            assert!(conn.is_closed());
        }
    }
    crate::wait_for_rejections(&lb, "tls", 2 * requests.len() as u32);
    assert_eq!(server.accepted(), 0);
}
