//! The UDP sockets: their addresses, their workers, and what they clash with.

use std::net::{SocketAddr, UdpSocket};

use super::*;

#[test]
fn a_connection_stays_with_its_worker_wherever_the_client_moves() {
    let server = HttpServer::start("a");
    let (lb, front) = site(&server).top("workers = 4").start();
    for _ in 0..4 {
        let client = H3Client::connect(front);
        for ip in ["127.0.0.1", "127.0.0.2", "127.0.0.3", "127.0.0.1"] {
            assert_eq!(client.get("/").status, 200);
            client.move_to(ip);
        }
        assert_eq!(server.last_request().all("x-real-ip"), ["127.0.0.1"]);
    }
    wait_for_count(&lb, "quic_accepted_total", 4);
}

#[test]
fn a_wildcard_replies_from_the_address_that_was_called() {
    let (server, port) = (HttpServer::start("a"), free_port());
    let addresses = format!(r#"address = ["0.0.0.0:{port}", "[::]:{port}"]"#);
    let _lb = site(&server).listener(&addresses).start();
    // The client takes packets only from the address that it called.
    for (source, called) in [("127.0.0.1", "127.0.0.5"), ("::1", "::1")] {
        let called = SocketAddr::new(called.parse().unwrap(), port);
        let client = H3Client::with(source, called, quic_config(trusting_client())).unwrap();
        let body = pattern(100_000);
        assert!(client.request("POST", "/echo", &[], &body).unwrap().body == body);
    }
}

#[test]
fn a_clash_on_the_udp_port_names_its_cause() {
    let server = HttpServer::start("a");
    let setup = site(&server);
    let both = setup.other_listener("dns", "udp", setup.front);
    let error = both.launch().cli(&["validate"]).exits(2).text();
    assert!(
        error.contains("`http3` takes the port over UDP too"),
        "{error}"
    );

    let (lb, _) = both.listener("http3 = false").start();
    let error = lb.try_reload(&setup.text()).text();
    assert!(
        error.contains("between HTTP/3 and a udp listener"),
        "{error}"
    );

    let setup = site(&server);
    let _holder = UdpSocket::bind(setup.front).unwrap();
    let error = setup.launch().cli(&["run"]).text();
    assert!(
        error.contains("listeners.front.http3: cannot listen on"),
        "{error}"
    );
}
