//! What must be mended, not copied, between one hop and the next.

use std::io::{self, Write};

use h2::Reason;

use crate::{assert_own_answer, raw2::*, support::*};

fn to_http2() -> Setup {
    Setup::new("http").pool("http_version = '2'")
}

fn plain_h2_server() -> TcpServer {
    h2_server(None, |mut exchange| {
        exchange.answer(200, &[], true).map(drop)
    })
}

#[test]
fn a_host_that_http2_cannot_carry_is_not_the_servers_fault() {
    let server = plain_h2_server();
    let setup = to_http2().pool("breaker.consecutive_failures = 1");
    let (_lb, front) = setup.server(&server).start();
    for host in ["a%41", "[::::::::::]"] {
        assert_own_answer(&request(front, "GET", "/", &[("Host", host)], b""), 400);
        assert_eq!(get(front, "/").status, 200);
    }
}

#[test]
fn a_reset_in_mid_body_never_reads_as_whole_or_as_unprocessed() {
    let server = h2_server(None, |mut exchange| {
        let mut sender = exchange.answer(200, &[], false)?;
        let code = exchange.body.piece()?.unwrap_or_default();
        sender.reset(u32::from(code[0]).into());
        Ok(())
    });
    let (_lb, front) = to_http2().server(&server).start();
    for (sent, passed) in [
        (Reason::NO_ERROR, Reason::INTERNAL_ERROR),
        (Reason::REFUSED_STREAM, Reason::INTERNAL_ERROR),
        (Reason::CANCEL, Reason::CANCEL),
    ] {
        let mut client = Raw2::client(front, 100).unwrap();
        client.request("POST", &[], 0).unwrap();
        client.wait_for(HEADERS).unwrap();
        client.send(DATA, 0, 1, &[u32::from(sent) as u8]).unwrap();
        let reset = client.wait_for(RST_STREAM).unwrap();
        assert_eq!(reset.payload, u32::from(passed).to_be_bytes(), "{sent:?}");
    }
}

#[test]
fn only_close_notify_ends_a_tls_servers_close_delimited_body() {
    let config = trusted_server(&["http/1.1"]);
    let server = TcpServer::start(move |tcp| {
        let mut conn = Conn::new(tls_accept(&config, tcp)?);
        let target = conn.read_request()?.target;
        let length = if target == "/sized" {
            "Content-Length: 4\r\n"
        } else {
            ""
        };
        conn.try_send(format!(
            "HTTP/1.1 200 OK\r\nConnection: close\r\n{length}\r\nbody"
        ))?;
        if target == "/notified" {
            conn.stream().conn.send_close_notify();
        }
        conn.stream().flush()
    });
    let setup = Setup::new("http").pool("tls.ca = 'ca.pem'");
    let (_lb, front) = setup.server(&server).start();
    assert_eq!(get(front, "/notified").text(), "body");
    assert_eq!(get(front, "/sized").text(), "body");
    assert!(!is_timeout(&try_get(front, "/cut").unwrap_err()));
}

#[test]
fn a_tls_client_may_half_close_without_close_notify() {
    let server = HttpServer::start("a");
    server.set_delay(ms(50));
    let (_lb, front) = Setup::new("https").server(&server).start();
    let mut conn = Conn::new(trusting_client().connect(front, "localhost").unwrap());
    conn.send(request_bytes("GET", "/", &[], b""));
    conn.stream()
        .sock
        .shutdown(std::net::Shutdown::Write)
        .unwrap();
    assert_eq!(conn.read_response().unwrap().text(), "a");
}

#[test]
fn a_servers_length_is_passed_on_as_one_number() {
    for (method, answer, status, lengths) in [
        (
            "GET",
            "HTTP/1.1 200 OK\r\nContent-Length: 2, 2\r\n\r\nok",
            200,
            &["2"][..],
        ),
        (
            "HEAD",
            "HTTP/1.1 200 OK\r\nContent-Length: 2\r\nContent-Length: 2\r\n\r\n",
            200,
            &["2"],
        ),
        (
            "GET",
            "HTTP/1.1 204 None\r\nContent-Length: 2\r\n\r\n",
            204,
            &[],
        ),
    ] {
        let server = answering_once(answer);
        let (_lb, front) = Setup::new("http").server(&server).start();
        let two = H2Client::connect(front).try_request(method, "/", &[], b"");
        for got in [request(front, method, "/", &[], b""), two.unwrap()] {
            assert_eq!(
                (got.status, &got.all("content-length")[..]),
                (status, lengths)
            );
            assert!(
                got.header("date")
                    .is_some_and(|date| date.ends_with(" GMT"))
            );
        }
    }
    let server = answering_once("HTTP/1.1 200 OK\r\nContent-Length: 2, 3\r\n\r\n");
    let (_lb, front) = Setup::new("http").server(&server).start();
    assert_own_answer(&request(front, "HEAD", "/", &[], b""), 502);
}

#[test]
fn an_http2_clients_length_is_passed_on_as_one_number() {
    let server = HttpServer::start("a");
    let (_lb, front) = Setup::new("http").server(&server).start();
    let mut client = Raw2::client(front, 100).unwrap();
    client
        .request("POST", &[("content-length", "")], END_STREAM)
        .unwrap();
    client.wait_for(RST_STREAM).unwrap();
    assert_eq!(server.request_count(), 0);
    let twice = [("content-length", "2"); 2];
    let answer = H2Client::connect(front).try_request("POST", "/", &twice, b"ok");
    assert_eq!(answer.unwrap().status, 200);
    assert_eq!(server.last_request().all("content-length"), ["2"]);
}

#[test]
fn grpc_trailers_reach_an_http1_client_undeclared() {
    let server = h2_server(None, |mut exchange| {
        exchange.read_body()?;
        let head = [
            ("content-type", "application/grpc+proto"),
            ("content-length", "2"),
        ];
        let mut sender = exchange.answer(200, &head, false)?;
        sender.send(b"ok")?;
        sender.end(&[("grpc-status", "5"), ("grpc-message", "gone")])
    });
    let (_lb, front) = to_http2().server(&server).start();
    let answer = request(front, "POST", "/", &[("TE", "trailers")], b"call");
    let trailers = answer
        .trailers
        .iter()
        .map(|(name, value)| format!("{name}={value}"));
    assert_eq!(
        trailers.collect::<Vec<_>>().join(" ").to_lowercase(),
        "grpc-status=5 grpc-message=gone"
    );
}

#[test]
fn a_burst_on_a_cold_pool_opens_one_http2_connection() {
    let server = plain_h2_server();
    let (_lb, front) = to_http2().server(&server).start();
    let mut client = Raw2::client(front, 100).unwrap();
    let burst = (0..30).flat_map(|n| request_frame(2 * n + 1, "GET", &[], END_STREAM));
    client.send_bytes(&burst.collect::<Vec<_>>()).unwrap();
    for _ in 0..30 {
        // HPACK for `:status` 200.
        assert_eq!(client.wait_for(HEADERS).unwrap().payload[0], 0x88);
    }
    assert_eq!(server.accepted(), 1);
}

#[test]
fn a_burst_that_waits_for_a_dead_server_moves_on() {
    let server = plain_h2_server();
    let (_lb, front) = to_http2().server(free_address()).server(&server).start();
    let mut client = Raw2::client(front, 100).unwrap();
    let burst = (0..30).flat_map(|n| request_frame(2 * n + 1, "POST", &[], END_STREAM));
    client.send_bytes(&burst.collect::<Vec<_>>()).unwrap();
    for _ in 0..30 {
        assert_eq!(client.wait_for(HEADERS).unwrap().payload[0], 0x88);
    }
}

#[test]
fn an_answer_with_too_many_fields_is_named_as_such() {
    let fields = [("Set-Cookie", "a=b"); 1001];
    let server = scripted_http(move |conn, _| conn.try_send(response_bytes(200, &fields, b"")));
    let (_lb, front) = Setup::new("http").server(&server).start();
    let answer = get(front, "/");
    assert_own_answer(&answer, 502);
    let cause = answer.header("proxy-status").unwrap();
    assert!(
        cause.contains("http_response_header_section_size"),
        "{cause}"
    );
}

#[test]
fn an_answer_is_complete_at_its_length_though_end_stream_lags() {
    let server = h2_server(None, |mut exchange| -> io::Result<()> {
        let mut sender = exchange.answer(200, &[("content-length", "2")], false)?;
        sender.send(b"ok")?;
        Gate::default().wait()
    });
    let (lb, front) = to_http2()
        .top("log.access = 'access.log'")
        .server(&server)
        .start();
    assert_eq!(get(front, "/").text(), "ok");
    let logged = || read_text(lb.path("access.log"));
    eventually("a line is logged", || logged().ends_with('\n'));
    assert!(
        logged().contains(r#""ended_by":"server","reason":"complete""#),
        "{}",
        logged()
    );
}

#[test]
fn an_http2_connect_without_an_authority_is_reset_as_malformed() {
    let (_lb, front) = Setup::new("http").server(free_address()).start();
    let mut client = Raw2::client(front, 100).unwrap();
    let connect = headers_frame(1, &[(":method", "CONNECT")], END_STREAM);
    client.send_bytes(&connect).unwrap();
    let reset = client.wait_for(RST_STREAM).unwrap();
    assert_eq!(
        reset.payload,
        u32::from(Reason::PROTOCOL_ERROR).to_be_bytes()
    );
}
