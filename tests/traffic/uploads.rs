//! A request's body reaches the server whole, whatever the server has said before its end.

use std::{
    io,
    net::SocketAddr,
    sync::mpsc::{self, Receiver},
    thread,
};

use crate::{pairings::*, raw2::*, support::*};

const CHUNKED: (&str, &str) = ("Transfer-Encoding", "chunked");

#[test]
fn a_body_of_unknown_length_reaches_a_server_that_responds_as_http_1_0() {
    let server = scripted_http(|conn, mut request| {
        conn.read_body(&mut request.message)?;
        let (length, body) = (request.body.len(), request.text());
        let head = "HTTP/1.0 200 OK\r\nConnection: keep-alive";
        conn.try_send(format!("{head}\r\nContent-Length: {length}\r\n\r\n{body}"))
    });
    let setup = Setup::new("http").pool("idle_timeout = '5m'");
    let (_lb, front) = setup.server(&server).start();
    for method in ["PUT", "POST", "DELETE"] {
        assert_eq!(get(front, "/").status, 200);
        let response = request(front, method, "/", &[CHUNKED], &chunked(b"content", 4));
        assert_eq!(response.text(), "content", "{method}");
        assert_eq!(get(front, "/").status, 200);
        let response = H2Client::connect(front).try_request(method, "/", &[], b"content");
        assert_eq!(response.unwrap().text(), "content", "{method}");
    }
}

/// Completes its response before it reads the body, which it then reports. The request's
/// `X-Status` and `X-Text` are the response's status and body.
fn early_server(version: Version) -> (TcpServer, Receiver<io::Result<Vec<u8>>>) {
    let (report, reports) = mpsc::channel();
    let wanted = |request: &Request| -> (u16, Vec<u8>) {
        let status = request.header("x-status").unwrap().parse().unwrap();
        (status, request.header("x-text").unwrap().into())
    };
    let server = match version {
        Http1 => scripted_http(move |conn, mut request| {
            let (status, text) = wanted(&request);
            conn.try_send(response_bytes(status, &[], &text))?;
            let read = conn.read_body(&mut request.message);
            report
                .send(read.map(|_| request.message.body))
                .map_err(io::Error::other)
        }),
        Http2 => h2_server(None, move |mut exchange| {
            let (status, text) = wanted(&exchange.request);
            let mut sender = exchange.answer(status, &[], text.is_empty())?;
            if !text.is_empty() {
                sender.send(&text)?;
                sender.end(&[])?;
            }
            let read = exchange.read_body();
            report
                .send(read.map(|()| exchange.request.message.body))
                .map_err(io::Error::other)
        }),
    };
    (server, reports)
}

/// Sends a fifth of the body, reads the whole response, and sends the rest in pieces.
/// Gives the client, which must stay open until the server has read it all.
fn upload_past_the_response(
    (version, sized): (Version, bool),
    front: SocketAddr,
    (status, text): (&str, &str),
    body: &[u8],
) -> Client {
    let length = body.len().to_string();
    let mut headers = vec![("X-Status", status), ("X-Text", text)];
    headers.extend(sized.then_some(("Content-Length", &*length)));
    let check =
        |got: Response| assert_eq!((&*got.status.to_string(), &*got.text()), (status, text));
    let mut client = Client::open(version, front);
    match &mut client {
        Client::Http1(conn) => {
            headers.extend((!sized).then_some(CHUNKED));
            let wire = if sized {
                body.into()
            } else {
                chunked(body, 3000)
            };
            let mut pieces = wire.chunks(wire.len() / 5);
            conn.send(request_bytes("POST", "/", &headers, pieces.next().unwrap()));
            check(conn.read_response().unwrap());
            for piece in pieces {
                thread::sleep(ms(5));
                conn.send(piece);
            }
        }
        Client::Http2(client) => {
            let (mut sender, response) = client.begin("POST", "/", &headers, false).unwrap();
            let mut pieces = body.chunks(body.len() / 5);
            sender.send(pieces.next().unwrap()).unwrap();
            check(response.whole().unwrap());
            for piece in pieces {
                thread::sleep(ms(5));
                sender.send(piece).unwrap();
            }
            // With the whole length in hand, evenkeel may have closed the stream (RFC 9113, 8.1).
            let ended = sender.end(&[]);
            assert!(ended.is_ok() || sized, "{ended:?}");
        }
    }
    client
}

fn assert_uploads_outlast_responses(client: Version, version: Version) {
    let (server, reports) = early_server(version);
    let (lb, front) = toward(version).server(&server).start();
    for (response, size) in [
        (("202", "taken"), 50_000),
        (("200", ""), 1_000_000),
        (("204", ""), 50_000),
    ] {
        for sized in [true, false] {
            println!("{response:?} to {size} bytes, with a length: {sized}");
            let body = pattern(size);
            let _open = upload_past_the_response((client, sized), front, response, &body);
            let received = reports.recv_timeout(PATIENCE).unwrap().unwrap();
            assert!(received == body, "{} bytes arrived", received.len());
        }
    }
    lb.wait_for_server("back", &server, "active", 0);
    assert_no_server_is_blamed(&lb);
}

#[test]
fn an_upload_outlasts_its_response_from_http1_to_http1() {
    assert_uploads_outlast_responses(Http1, Http1);
}

#[test]
fn an_upload_outlasts_its_response_from_http1_to_http2() {
    assert_uploads_outlast_responses(Http1, Http2);
}

#[test]
fn an_upload_outlasts_its_response_from_http2_to_http1() {
    assert_uploads_outlast_responses(Http2, Http1);
}

#[test]
fn an_upload_outlasts_its_response_from_http2_to_http2() {
    assert_uploads_outlast_responses(Http2, Http2);
}

#[test]
fn an_upload_that_stalls_after_its_response_is_ended_and_never_looks_whole() {
    for version in VERSIONS {
        let (server, reports) = early_server(version);
        let setup = toward(version).listener("idle_timeout = '1s'");
        let (lb, front) = setup.server(&server).start();
        let mut conn = Conn::open(front);
        let headers = [("X-Status", "202"), ("X-Text", "taken"), CHUNKED];
        assert_eq!(
            conn.request("POST", "/", &headers, b"4\r\nhalf\r\n").status,
            202
        );
        assert!(
            reports.recv_timeout(PATIENCE).unwrap().is_err(),
            "{version:?}"
        );
        assert!(conn.is_closed());
        lb.wait_for_server("back", &server, "active", 0);
    }
}

#[test]
fn an_empty_http2_body_is_framed_as_http1_clients_frame_it() {
    let server = HttpServer::start("a");
    let (_lb, front) = Setup::new("http").server(&server).start();
    let client = H2Client::connect(front);
    for (methods, lengths) in [
        (["POST", "PUT", "PATCH"], &["0"][..]),
        (["GET", "HEAD", "OPTIONS"], &[]),
    ] {
        for method in methods {
            assert_eq!(
                client.try_request(method, "/", &[], b"").unwrap().status,
                200
            );
            let seen = server.last_request();
            assert_eq!(seen.all("content-length"), lengths, "{method}");
            assert_eq!(seen.header("transfer-encoding"), None, "{method}");
        }
    }
}

#[test]
fn an_http2_body_that_is_one_empty_frame_is_framed_by_a_length_too() {
    let server = HttpServer::start("a");
    let (_lb, front) = Setup::new("http").server(&server).start();
    let mut client = Raw2::client(front, 65_535).unwrap();
    let frames = [
        request_frame(1, "POST", &[], 0),
        frame(DATA, END_STREAM, 1, b""),
    ];
    client.send_bytes(&frames.concat()).unwrap();
    client.wait_for(HEADERS).unwrap();
    assert_eq!(server.last_request().all("content-length"), ["0"]);
}
