//! A listener's limits and timeouts hold for QUIC clients too.

use super::*;

fn connect_from(source: &str, front: std::net::SocketAddr) -> Outcome<H3Client> {
    H3Client::with(source, front, quic_config(trusting_client()))
}

#[test]
fn deny_holds_for_new_clients_and_for_those_that_move() {
    let server = HttpServer::start("a");
    let (lb, front) = site(&server).listener(r#"deny = ["127.0.0.2/32"]"#).start();
    assert!(connect_from("127.0.0.2", front).is_err());
    wait_for_rejections(&lb, "denied", 1);
    let client = H3Client::connect(front);
    assert_eq!(client.get("/").status, 200);
    client.move_to("127.0.0.2");
    assert!(client.request("GET", "/", &[], b"").is_err());
    assert_eq!(server.request_count(), 1);
}

#[test]
fn connection_limits_count_tcp_and_quic_together_once_an_address_is_proven() {
    let server = HttpServer::start("a");
    let setup = site(&server).listener("max_connections = 2");
    let (lb, front) = setup.listener("max_connections_per_client = 1").start();
    let _over_tcp = H2Client::connect_tls(front, trusting_client());
    assert!(connect_from("127.0.0.1", front).is_err());
    let second = connect_from("127.0.0.2", front).unwrap();
    assert_eq!(second.get("/").status, 200);
    assert!(connect_from("127.0.0.3", front).is_err());
    wait_for_count(&lb, "connections", 2);
    assert!(
        lb.metric(
            "evenkeel_listener_quic_retries_total",
            &[("listener", "front")]
        ) >= 3.0
    );
}

#[test]
fn headers_and_bodies_are_bounded() {
    let server = HttpServer::start("a");
    let setup = site(&server).listener(r#"max_header_size = "1KiB""#);
    let (_lb, front) = setup.listener(r#"max_body_size = "1KiB""#).start();
    let client = H3Client::connect(front);
    let many_fields = [&[1, 62, 0, 0][..], &[0xc2; 60]].concat();
    assert!(
        client
            .raw_request(&many_fields)
            .unwrap()
            .contains("431 Request Header")
    );
    for headers in [&[][..], &[("content-length", "2000")]] {
        assert_eq!(
            client
                .request("POST", "/", headers, &[0; 2000])
                .unwrap()
                .status,
            413
        );
    }
    assert_eq!(client.get("/").status, 200);
}

#[test]
fn max_streams_holds_further_requests_back() {
    let server = HttpServer::start("a");
    server.hold();
    let (_lb, front) = site(&server).listener("max_streams = 2").start();
    let client = H3Client::connect(front);
    let open = [client.ask("/"), client.ask("/")];
    server.wait_for_requests(2);
    let third = block_on(async { tokio::time::timeout(ms(100), client.quic.open_bi()).await });
    assert!(third.is_err());
    server.release();
    for mut stream in open {
        assert_eq!(stream.whole().unwrap().status, 200);
    }
    for _ in 0..10 {
        assert_eq!(client.get("/").status, 200);
    }
}

#[test]
fn an_idle_connection_gets_goaway_and_one_that_waits_for_a_server_does_not() {
    let server = HttpServer::start("a");
    let (_lb, front) = site(&server).listener(r#"idle_timeout = "500ms""#).start();
    let (waiting, idle) = (H3Client::connect(front), H3Client::connect(front));
    assert_eq!(idle.get("/").status, 200);
    server.hold();
    let mut stream = waiting.ask("/");
    assert_eq!(close_code(&idle.quic), NO_ERROR);
    assert!(idle.has_goaway() && !waiting.has_goaway());
    server.release();
    assert_eq!(stream.whole().unwrap().status, 200);
}

#[test]
fn a_body_that_stalls_gets_408() {
    let server = HttpServer::start("a");
    let (_lb, front) = site(&server).listener(r#"idle_timeout = "200ms""#).start();
    let client = H3Client::connect(front);
    let mut stream = client.begin("POST", "/", &[]).unwrap();
    assert_eq!(stream.head().unwrap().status, 408);
}

#[test]
fn a_rate_limit_counts_tcp_and_quic_together_and_follows_no_move() {
    let server = HttpServer::start("a");
    let setup = site(&server).listener("rate_limit = { rate = 2, per = '1h' }");
    let (_lb, front) = setup.start();
    let over_tcp = H2Client::connect_tls(front, trusting_client());
    assert_eq!(over_tcp.get("/").status, 200);
    let client = H3Client::connect(front);
    assert_eq!(client.get("/").status, 200);
    client.move_to("127.0.0.2");
    let refused = client.get("/");
    assert!(refused.status == 429 && refused.header("retry-after").is_some());
    let other = connect_from("127.0.0.2", front).unwrap();
    assert_eq!(other.get("/").status, 200);
}
