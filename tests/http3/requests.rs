//! Requests and responses behave as they do over HTTP/2.

use std::thread;

use super::*;

#[test]
fn a_request_is_routed_forwarded_logged_and_counted() {
    let (a, b) = (HttpServer::start("a"), HttpServer::start("b"));
    let setup = site(&a).top(r#"log.access = "stdout""#).other_pool("b", &b);
    let (lb, front) = (setup.listener(r#"routes = [{ path = "/b", pool = "b" }]"#)).start();
    let client = H3Client::connect(front);
    assert_eq!(client.get("/").text(), "a");
    let cookies = [("cookie", "x=1"), ("cookie", "y=2")];
    let response = client.request("GET", "/b?q", &cookies, b"").unwrap();
    assert_eq!(response.header("x-server"), Some("b"));
    assert_eq!(response.header("content-length"), Some("1"));
    let seen = b.last_request();
    assert_eq!(seen.target, "/b?q");
    for (name, value) in [
        ("host", "localhost"),
        ("cookie", "x=1; y=2"),
        ("via", "3 evenkeel"),
        ("x-forwarded-for", "127.0.0.1"),
        ("x-forwarded-proto", "https"),
    ] {
        assert_eq!(seen.all(name), [value]);
    }
    assert_eq!(client.request("HEAD", "/", &[], b"").unwrap().text(), "");
    let line = logged(&lb, "/b?q");
    assert_eq!(
        (&line["version"], &line["status"]),
        (&"HTTP/3".into(), &200.into())
    );
    wait_for_count(&lb, "quic_accepted_total", 1);
    wait_for_count(&lb, "connections", 1);
    client.quic.close(0x100u32.into(), b"");
    wait_for_count(&lb, "connections", 0);
}

#[test]
fn alt_svc_announces_it_in_place_of_a_servers_own() {
    let response = response_bytes(200, &[("Alt-Svc", "h3=\":1\"")], b"");
    let server = scripted_http(move |conn, _| conn.try_send(&response));
    let (_lb, front) = site(&server).start();
    let response = H2Client::connect_tls(front, trusting_client()).get("/");
    let expected = format!("h3=\":{}\"; ma=86400", front.port());
    assert_eq!(response.all("alt-svc"), [expected]);
    assert_eq!(H3Client::connect(front).get("/").header("alt-svc"), None);
}

#[test]
fn bodies_cross_whole_on_many_streams_at_once() {
    let server = HttpServer::start("a");
    let (_lb, front) = site(&server).start();
    let client = &H3Client::connect(front);
    thread::scope(|scope| {
        for size in [1, 1200, 70_000, 3_000_001, 5_000_000] {
            scope.spawn(move || {
                let (body, length) = (pattern(size), size.to_string());
                for headers in [&[][..], &[("content-length", &*length)]] {
                    let response = client.request("POST", "/echo", headers, &body).unwrap();
                    assert!(response.body == body, "{size} bytes");
                }
            });
        }
    });
}

#[test]
fn trailers_pass_both_ways() {
    let server = h2_server(None, |mut exchange| {
        exchange.read_body()?;
        let mut sender = exchange.answer(200, &[], false)?;
        sender.send(&exchange.request.body)?;
        sender.end(&[("echo", &exchange.request.trailers[0].1)])
    });
    let (_lb, front) = site(&server).pool(r#"http_version = "2""#).start();
    let client = H3Client::connect(front);
    let mut stream = client.begin("POST", "/", &[("te", "trailers")]).unwrap();
    stream.send(b"body").unwrap();
    stream.end(&[("sum", "7")]).unwrap();
    let response = stream.whole().unwrap();
    assert_eq!(response.text(), "body");
    assert_eq!(response.trailers, [("echo".into(), "7".into())]);
}

#[test]
fn interim_responses_come_before_the_body_is_sent() {
    let server = scripted_http(|conn, mut request| {
        conn.try_send(
            "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 100 Continue\r\n\r\n",
        )?;
        conn.read_body(&mut request.message)?;
        conn.try_send(response_bytes(200, &[], &request.body))
    });
    let (_lb, front) = site(&server).start();
    let client = H3Client::connect(front);
    let mut stream = client
        .begin("PUT", "/", &[("expect", "100-continue")])
        .unwrap();
    let mut interim = [(); 2].map(|()| stream.head().unwrap().status);
    interim.sort();
    assert_eq!(interim, [100, 103]);
    stream.send(b"body").and_then(|()| stream.end(&[])).unwrap();
    assert_eq!(stream.whole().unwrap().text(), "body");
}

#[test]
fn a_failed_server_is_passed_over() {
    let server = HttpServer::start("a");
    let (_lb, front) = site(free_address()).server(&server).start();
    let client = H3Client::connect(front);
    for _ in 0..4 {
        assert_eq!(
            client.request("POST", "/echo", &[], b"x").unwrap().text(),
            "x"
        );
    }
}

#[test]
fn a_truncated_response_does_not_look_complete() {
    let server = scripted_http(|conn, _| {
        conn.try_send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n")?;
        hang_up()
    });
    let (_lb, front) = site(&server).start();
    let error = H3Client::connect(front).ask("/").whole().unwrap_err();
    assert!(error.to_string().contains("H3_INTERNAL_ERROR"), "{error}");
}

#[test]
fn a_cancelled_request_frees_its_server() {
    let server = HttpServer::start("a");
    server.hold();
    let (lb, front) = site(&server).top(r#"log.access = "stdout""#).start();
    let client = H3Client::connect(front);
    let (_, mut response) = client.raw(GET);
    server.wait_for_requests(1);
    response.stop(0x10cu32.into()).unwrap();
    assert_eq!(logged(&lb, "HTTP/3")["status"], 499);
    server.release();
    assert_eq!(client.get("/").text(), "a");
}

#[test]
fn a_malformed_request_gets_400_and_the_connection_goes_on() {
    let server = HttpServer::start("a");
    let (_lb, front) = site(&server).start();
    let client = H3Client::connect(front);
    for field in [("transfer-encoding", "chunked"), ("content-length", "1")] {
        assert_eq!(
            client
                .request("POST", "/", &[field], b"long")
                .unwrap()
                .status,
            400
        );
    }
    let no_method = [1, 7, 0, 0, 0xd7, 0xc1, 0x50, 1, b'a'];
    assert!(
        client
            .raw_request(&no_method)
            .unwrap()
            .contains("400 Bad Request")
    );
    // Empty frames and those of extensions are no fault.
    let odd = [GET, &[0, 0, 0x40, 0x41, 1, 9, 0, 2, b'o', b'k', 0, 0]].concat();
    client.raw_request(&odd).unwrap();
    assert_eq!(server.last_request().text(), "ok");
}

#[test]
fn client_certificates_are_verified_and_named() {
    let server = HttpServer::start("a");
    let (lb, front) = site(&server)
        .listener(r#"tls.client_ca = "ca.pem""#)
        .start();
    let get = |cert: Option<&Cert>| {
        let tls = TlsClient::with(&TEST_CA.pem, cert, rustls::ALL_VERSIONS);
        H3Client::with("127.0.0.1", front, quic_config(tls))?.request("GET", "/", &[], b"")
    };
    assert!(get(None).is_err());
    assert!(get(Some(&Ca::new("Other").client("eve"))).is_err());
    wait_for_rejections(&lb, "tls", 2);
    assert_eq!(get(Some(&TEST_CA.client("me"))).unwrap().status, 200);
    assert_eq!(server.last_request().all("x-client-subject"), ["CN=me"]);
}

#[test]
fn a_resumed_session_cannot_send_early_data() {
    let server = HttpServer::start("a");
    let (_lb, front) = site(&server).start();
    let mut tls = trusting_client();
    tls.config.enable_early_data = true;
    let config = quic_config(tls);
    H3Client::with("127.0.0.1", front, config.clone())
        .unwrap()
        .get("/");
    let has_early_data = block_on(async {
        let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
        let connecting = endpoint.connect_with(config, front, "localhost").unwrap();
        connecting.into_0rtt().is_ok()
    });
    assert!(!has_early_data);
}

#[test]
fn responses_are_compressed() {
    let text = Vec::from_iter(pattern(1_000_000).iter().map(|byte| b'a' + byte % 4));
    let page = response_bytes(200, &[("content-type", "text/html")], &text);
    let server = scripted_http(move |conn, _| conn.try_send(&page));
    let (_lb, front) = site(&server).listener("compress = true").start();
    let client = H3Client::connect(front);
    let response = client.request("GET", "/", &[("accept-encoding", "zstd")], b"");
    let response = response.unwrap();
    assert_eq!(response.header("content-encoding"), Some("zstd"));
    assert_eq!(response.header("content-length"), None);
    assert!(zstd::decode_all(&response.body[..]).unwrap() == text);
}
