//! What a client chooses never counts against a server, and what a server does always counts.

use std::{
    net::{Shutdown, SocketAddr},
    sync::mpsc::{self, Receiver},
    thread,
};

use crate::{pairings::*, support::*};

const TOUCHY: &str = "breaker = { consecutive_failures = 1, open_duration = '5m' }";

#[test]
fn an_offer_to_upgrade_to_tls_or_h2c_is_ignored_by_an_http2_pool() {
    let server = echoing(Http2);
    let (lb, front) = toward(Http2).pool(TOUCHY).server(&server).start();
    let mut conn = Conn::open(front);
    for offer in [
        "TLS/1.2",
        "tls/1.3",
        "TLS/1.0, TLS/1.1",
        "TLS",
        "h2c",
        "h2c, TLS/1.2",
    ] {
        let headers = [("Connection", "Upgrade"), ("Upgrade", offer)];
        for (method, body) in [("GET", ""), ("POST", "body")] {
            let response = conn.request(method, "/", &headers, body.as_bytes());
            assert_eq!((response.status, &*response.text()), (200, body), "{offer}");
        }
    }
    assert_no_server_is_blamed(&lb);
}

#[test]
fn a_websocket_still_reaches_an_http2_pools_server_over_http1() {
    let server = upgrading_server();
    let (_lb, front) = toward(Http2).server(&server).start();
    assert_echoes(&mut open_websocket(connect(front)));
}

#[test]
fn no_request_opens_the_circuit_of_a_server_that_works() {
    let upgrade =
        |to| format!("GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: {to}\r\n\r\n");
    let others = [
        "OPTIONS * HTTP/1.1\r\nHost: a\r\n\r\n",
        "GET / HTTP/1.0\r\n\r\n",
        "GET / HTTP/1.1\r\nHost:\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: a:99999\r\n\r\n",
        "GET /<a>?\"b\"#c HTTP/1.1\r\nHost: a\r\n\r\n",
        "GET ftp://a/ HTTP/1.1\r\nHost: a\r\n\r\n",
        "get / HTTP/1.1\r\nHost: a\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: a\r\nTE: gzip, trailers;q=1\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: a\r\nConnection: Host, Content-Length\r\n\r\n",
        "POST / HTTP/1.1\r\nHost: a\r\nConnection: Content-Length\r\nContent-Length: 1\r\n\r\na",
        "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nConnection: a\r\n\r\n",
        "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nTE: a\r\n\r\n",
        "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\nZ\r\n",
    ];
    let upgrades = ["websocket", "SPDY/3.1", "unknown", "TLS/1.2, websocket"].map(upgrade);
    for version in VERSIONS {
        let server = echoing(version);
        let (lb, front) = toward(version).pool(TOUCHY).server(&server).start();
        for sent in others
            .into_iter()
            .chain(upgrades.iter().map(String::as_str))
        {
            let mut conn = Conn::open(front);
            conn.send(sent);
            let status = conn.read_response().unwrap().status;
            lb.wait_for_server("back", &server, "active", 0);
            assert_eq!(
                get(front, "/").status,
                200,
                "{version:?} after {status} to {sent:?}"
            );
        }
        assert_no_server_is_blamed(&lb);
    }
}

/// Never responds, and tells of each request.
fn hanging_server(version: Version) -> (TcpServer, Receiver<()>) {
    let (tell, told) = mpsc::channel();
    let server = responding(version, move |_| {
        tell.send(()).unwrap();
        let _ = Gate::default().wait();
        Default::default()
    });
    (server, told)
}

#[derive(Clone, Copy, Debug)]
enum Leaving {
    Close,
    HalfClose,
    Reset,
    CancelStream,
}

/// Sends a request, and leaves once the server has had it for `wait` milliseconds.
fn give_up(front: SocketAddr, told: &Receiver<()>, wait: u64, how: Leaving) {
    let wait = || {
        told.recv_timeout(PATIENCE).unwrap();
        thread::sleep(ms(wait));
    };
    if let Leaving::CancelStream = how {
        let client = H2Client::connect(front);
        let (mut stream, _response) = client.begin("GET", "/", &[], true).unwrap();
        wait();
        return stream.reset(h2::Reason::CANCEL);
    }
    let mut conn = Conn::open(front);
    conn.send(request_bytes("GET", "/", &[], b""));
    wait();
    match how {
        Leaving::Reset => reset(conn.reader.into_inner()),
        Leaving::HalfClose => conn.stream().shutdown(Shutdown::Write).unwrap(),
        _ => {}
    }
}

#[test]
fn a_timeout_is_the_servers_failure_though_its_client_has_closed() {
    for (version, how) in [
        (Http1, Leaving::Close),
        (Http1, Leaving::HalfClose),
        (Http2, Leaving::Close),
    ] {
        let (server, told) = hanging_server(version);
        let setup = toward(version).pool("response_timeout = '500ms'");
        let (lb, front) = setup.pool(TOUCHY).server(&server).start();
        give_up(front, &told, 0, how);
        lb.wait_for_server("back", &server, "circuit", "open");
        assert_eq!(lb.metric("evenkeel_server_errors_total", &[]), 1.0);
    }
}

fn slow_after(duration: &str) -> String {
    let rule = "window.calls = 2, minimum_calls = 2, open_duration = '5m'";
    format!("breaker = {{ consecutive_failures = 1, {rule}, slow_call_duration = '{duration}' }}")
}

fn assert_cancellations_count_only_when_slow(listener: &str, how: Leaving) {
    for (version, (duration, circuit)) in VERSIONS
        .into_iter()
        .flat_map(|version| [(version, ("50ms", "open")), (version, ("1m", "closed"))])
    {
        println!("{version:?}, slow after {duration}");
        let (server, told) = hanging_server(version);
        let setup = toward(version)
            .listener(listener)
            .pool(&slow_after(duration));
        let (lb, front) = setup.server(&server).start();
        for _ in 0..2 {
            give_up(front, &told, 70, how);
            lb.wait_for_server("back", &server, "active", 0);
        }
        lb.wait_for_server("back", &server, "circuit", circuit);
        assert_no_server_is_blamed(&lb);
    }
}

#[test]
fn a_reset_request_counts_as_slow_only_past_slow_call_duration() {
    assert_cancellations_count_only_when_slow("", Leaving::Reset);
}

#[test]
fn a_cancelled_stream_counts_as_slow_only_past_slow_call_duration() {
    assert_cancellations_count_only_when_slow("", Leaving::CancelStream);
}

#[test]
fn an_aborted_request_counts_as_slow_only_past_slow_call_duration() {
    assert_cancellations_count_only_when_slow("on_client_close = 'abort'", Leaving::Close);
}
