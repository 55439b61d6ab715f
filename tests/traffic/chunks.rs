//! Lengths, chunks and trailers (RFC 9112, sections 6 and 7), where two readers must not disagree.

use std::{io, thread};

use crate::{assert_own_answer, raw2::*, support::*};

const CHUNKED: (&str, &str) = ("Transfer-Encoding", "chunked");
const CHUNKED_RESPONSE: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

const BAD_LENGTHS: [&str; 11] = [
    "",
    "+2",
    "-2",
    "0x2",
    "2e0",
    "2.0",
    "2 2",
    "2;q=1",
    "\"2\"",
    "\u{ff12}",
    // This is 2 in 64 bits.
    "18446744073709551618",
];

/// A lenient reader would take most of these for a whole body.
fn broken_bodies() -> Vec<String> {
    let small = [
        "10000000000000002\r\nok\r\n0\r\n\r\n",
        "fffffffffffffffff\r\nok\r\n0\r\n\r\n",
        "2\r\nok\r\n10000000000000000\r\n\r\n",
        "+2\r\nok\r\n0\r\n\r\n",
        "-2\r\nok\r\n0\r\n\r\n",
        "0x2\r\nok\r\n0\r\n\r\n",
        " 2\r\nok\r\n0\r\n\r\n",
        "0 2\r\nok\r\n0\r\n\r\n",
        "2\r\nok\r\n\r\n\r\n",
        "2\r\nok\r\n;a\r\n\r\n",
        "2\nok\r\n0\r\n\r\n",
        "2\rok\r\n0\r\n\r\n",
        "2;a\nok\r\n0\r\n\r\n",
        "2;a\nb\r\nok\r\n0\r\n\r\n",
        "2;a=\"\n\"\r\nok\r\n0\r\n\r\n",
        "2;a\rb\r\nok\r\n0\r\n\r\n",
        "2\r\nok\n0\r\n\r\n",
        "2\r\nokXX0\r\n\r\n",
        "2\r\nok0\r\n\r\n",
        "2\r\nok\r\n0\n\r\n",
        "2\r\nok\r\n0\r\n\n\r\n\r\n",
        "2\r\nok\r\n0\r\nA: 1\nB: 2\r\n\r\n",
        "2\r\nok\r\n0\r\nA: 1\n\r\n\r\n",
        "2\r\nok\r\n0\r\nA: 1\rB: 2\r\n\r\n",
        "2\r\nok\r\n0\r\nA: \0\r\n\r\n",
        "2\r\nok\r\n0\r\nGET /smuggled HTTP/1.1\r\n\r\n",
    ];
    let filler = "x".repeat(200_000);
    let unbounded = [
        format!("2;{filler}\r\nok\r\n0\r\n\r\n"),
        format!("2\r\nok\r\n0\r\nA: {filler}\r\n\r\n"),
        format!("2\r\nok\r\n0\r\n{}\r\n", "A: 1\r\n".repeat(3000)),
    ];
    small
        .map(String::from)
        .into_iter()
        .chain(unbounded)
        .collect()
}

#[test]
fn a_length_is_digits_only() {
    let server = scripted_http(|conn, request| {
        let length = BAD_LENGTHS[request.target[1..].parse::<usize>().unwrap()];
        conn.try_send(format!(
            "HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\nok"
        ))?;
        hang_up()
    });
    let (_lb, front) = Setup::new("http").server(&server).start();
    for (index, length) in BAD_LENGTHS.into_iter().enumerate() {
        println!("Content-Length: {length}");
        let mut conn = Conn::open(front);
        let refusal = conn.request("POST", "/0", &[("Content-Length", length)], b"ok");
        assert_own_answer(&refusal, 400);
        assert!(conn.is_closed());
        assert_eq!(server.accepted(), index);
        assert_own_answer(&get(front, &format!("/{index}")), 502);
    }
}

#[test]
fn a_request_with_broken_chunks_is_refused_and_ends_its_connection() {
    let server = HttpServer::start("a");
    let (lb, front) = Setup::new("http").server(&server).start();
    for body in broken_bodies() {
        println!("sending {:?}", &body[..body.len().min(60)]);
        let mut conn = Conn::open(front);
        let upload = request_bytes("POST", "/", &[CHUNKED], body.as_bytes());
        let _ = conn.try_send([upload, request_bytes("GET", "/next", &[], b"")].concat());
        let refusal = conn.read_response().unwrap();
        assert!(matches!(refusal.status, 400 | 431), "{refusal:?}");
        assert!(conn.is_closed());
    }
    lb.wait_for_server("back", &server, "active", 0);
    assert_eq!(server.request_count(), 0);
    assert_eq!(lb.metric("evenkeel_server_errors_total", &[]), 0.0);
}

#[test]
fn a_response_with_broken_chunks_never_looks_whole() {
    let server = scripted_http(|conn, request| {
        let body = &broken_bodies()[request.target[1..].parse::<usize>().unwrap()];
        conn.try_send(format!("{CHUNKED_RESPONSE}{body}"))
    });
    let (_lb, front) = Setup::new("http").server(&server).start();
    for (index, body) in broken_bodies().iter().enumerate() {
        println!("responding {:?}", &body[..body.len().min(60)]);
        let path = format!("/{index}");
        let over_http2 = H2Client::connect(front).try_request("GET", &path, &[], b"");
        for result in [try_get(front, &path), over_http2] {
            match result {
                Ok(response) => assert_own_answer(&response, 502),
                Err(error) => assert!(!is_timeout(&error)),
            }
        }
    }
}

#[test]
fn chunk_sizes_are_rewritten_without_padding_or_extensions() {
    const BODY: &str = "00A;a=\"b;c\"\r\n0123456789\r\n2 ;d\r\nok\r\n000;last\r\n\r\n";
    /// Fails on a size line that is anything but a plain number.
    fn read_plain_chunks(conn: &mut Conn) -> io::Result<Vec<u8>> {
        let mut body = Vec::new();
        while let Some(chunk) = conn.read_chunk()? {
            body.extend(chunk);
        }
        conn.read_line().map(|_| body)
    }
    let server = scripted_http(|conn, _| {
        if read_plain_chunks(conn)? != b"0123456789ok" {
            return hang_up();
        }
        conn.try_send(format!("{CHUNKED_RESPONSE}{BODY}"))
    });
    let (_lb, front) = Setup::new("http").server(&server).start();
    let mut conn = Conn::open(front);
    for _ in 0..2 {
        conn.send(request_bytes("POST", "/", &[CHUNKED], BODY.as_bytes()));
        assert_eq!(conn.read_response_head().unwrap().status, 200);
        assert_eq!(read_plain_chunks(&mut conn).unwrap(), b"0123456789ok");
    }
}

#[test]
fn framing_fields_are_kept_out_of_trailers() {
    const DECLARED: (&str, &str) = ("Trailer", "Content-Length, Transfer-Encoding, Host, X-Sum");
    const BODY: &str = "2\r\nok\r\n0\r\nContent-Length: 9\r\nTransfer-Encoding: chunked\r\n\
                        Host: other\r\nX-Sum: 7\r\n\r\n";
    let assert_only_the_sum = |message: &Message| {
        let names = message.trailers.iter().map(|(name, _)| name.to_lowercase());
        assert_eq!(names.collect::<Vec<_>>(), ["x-sum"]);
    };

    let server = HttpServer::start("a");
    let (_lb, front) = Setup::new("http").server(&server).start();
    request(front, "POST", "/", &[CHUNKED, DECLARED], BODY.as_bytes());
    assert_only_the_sum(&server.last_request());
    let client = H2Client::connect(front);
    let (mut sender, response) = client.begin("POST", "/two", &[DECLARED], false).unwrap();
    sender.send(b"ok").unwrap();
    let trailers = [("content-length", "2"), ("host", "other"), ("x-sum", "7")];
    sender.end(&trailers).unwrap();
    assert_eq!(response.whole().unwrap().status, 200);
    assert_only_the_sum(&server.last_request());

    let server = scripted_http(|conn, _| {
        let head = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked";
        conn.try_send(format!("{head}\r\nTrailer: {}\r\n\r\n{BODY}", DECLARED.1))
    });
    let (_lb, front) = Setup::new("http").server(&server).start();
    assert_only_the_sum(&request(front, "GET", "/", &[("TE", "trailers")], b""));
}

#[test]
fn an_empty_data_frame_does_not_end_a_chunked_request() {
    let server = HttpServer::start("a");
    let (_lb, front) = Setup::new("http").server(&server).start();
    let mut client = Raw2::client(front, 65_535).unwrap();
    client.request("POST", &[], 0).unwrap();
    for piece in ["", "one", "", "two"] {
        client.send(DATA, 0, 1, piece.as_bytes()).unwrap();
        thread::sleep(ms(10));
    }
    client.send(DATA, END_STREAM, 1, b"").unwrap();
    client.wait_for(HEADERS).unwrap();
    assert_eq!(server.last_request().text(), "onetwo");
    // A second last chunk would spoil the next request on the server's connection.
    assert_eq!(request(front, "POST", "/echo", &[], b"next").text(), "next");
}

#[test]
fn an_empty_data_frame_does_not_end_a_chunked_response() {
    let server = TcpServer::start(|stream| {
        let mut peer = Raw2::server(stream)?;
        loop {
            let stream = peer.wait_for(HEADERS)?.stream;
            peer.send_bytes(&headers_frame(stream, &[(":status", "200")], 0))?;
            for piece in ["", "one", "", "two"] {
                peer.send(DATA, 0, stream, piece.as_bytes())?;
                thread::sleep(ms(10));
            }
            peer.send(DATA, END_STREAM, stream, b"")?;
        }
    });
    let setup = Setup::new("http").pool("http_version = '2'");
    let (_lb, front) = setup.server(&server).start();
    let mut conn = Conn::open(front);
    assert_eq!([conn.get("/").text(), conn.get("/").text()], ["onetwo"; 2]);
}
