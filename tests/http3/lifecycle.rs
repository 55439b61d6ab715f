//! Connections through reloads, renewals, upgrades and a stop.

use std::{net::UdpSocket, thread};

use rustls::pki_types::CertificateDer;

use super::*;

/// An upload to `/echo` that has reached the server's side, and is not complete.
struct InFlight(H3Client, H3Stream);

impl InFlight {
    fn begin(front: std::net::SocketAddr) -> Self {
        let client = H3Client::connect(front);
        let mut stream = client
            .begin("POST", "/echo", &[("expect", "100-continue")])
            .unwrap();
        assert_eq!(stream.head().unwrap().status, 100);
        Self(client, stream)
    }

    /// It has had GOAWAY, still moves a body both ways from a new address, and is then closed.
    #[track_caller]
    fn finishes_and_closes(self) {
        let (Self(client, mut stream), body) = (self, pattern(1_000_000));
        eventually("GOAWAY", || client.has_goaway());
        client.move_to("127.0.0.2");
        stream.send(&body).and_then(|()| stream.end(&[])).unwrap();
        assert!(stream.whole().unwrap().body == body);
        assert_eq!(close_code(&client.quic), NO_ERROR);
    }
}

#[test]
fn an_open_connection_follows_a_reload_and_outlives_its_certificate() {
    let (a, b) = (HttpServer::start("a"), HttpServer::start("b"));
    let setup = site(&a).top("workers = 2");
    let (lb, front) = setup.start();
    let client = H3Client::connect(front);
    assert_eq!(client.get("/").text(), "a");
    lb.reload(&setup.other_pool("b", &b).listener(r#"pool = "b""#).text());
    assert_eq!(client.get("/").text(), "b");

    let renewed = TEST_CA.server(&["localhost"]);
    lb.write("cert.pem", renewed.bundle());
    eventually("new clients get the new certificate", || {
        let chain = H3Client::connect(front).quic.peer_identity().unwrap();
        chain.downcast::<Vec<CertificateDer>>().unwrap()[0] == renewed.der()
    });
    assert_eq!(client.get("/").text(), "b");
}

#[test]
fn a_reload_turns_it_on_and_off() {
    let server = HttpServer::start("a");
    let on = site(&server).top("workers = 2");
    let off = on.listener("http3 = false");
    let (lb, front) = off.start();
    let over_tcp = H2Client::connect_tls(front, trusting_client());
    let is_announced = || over_tcp.get("/").header("alt-svc").is_some();
    assert!(!is_announced());
    lb.reload(&on.text());
    assert!(is_announced());
    let first = InFlight::begin(front);
    lb.reload(&off.text());
    assert!(!is_announced());
    eventually("GOAWAY", || first.0.has_goaway());

    // Its sockets are still draining.
    lb.reload(&on.text());
    let later = [(); 4].map(|()| InFlight::begin(front));
    first.finishes_and_closes();
    lb.reload(&off.text());
    finish_all(later);
    eventually("the port is free", || UdpSocket::bind(front).is_ok());
}

fn finish_all(all: impl IntoIterator<Item = InFlight>) {
    thread::scope(|scope| {
        for one in all {
            scope.spawn(|| one.finishes_and_closes());
        }
    });
}

#[test]
fn requests_in_flight_finish_across_upgrades_that_change_the_workers() {
    let server = HttpServer::start("a");
    let setup = site(&server).top("workers = 2");
    let (lb, front) = setup.start();
    let (mut open, mut old) = (Vec::new(), Vec::new());
    for workers in [3, 1] {
        open.extend([(); 3].map(|()| InFlight::begin(front)));
        old.push(lb.pid());
        lb.rewrite(&setup.top(&format!("workers = {workers}")).text());
        lb.upgrade();
        // From now on the old process takes no new clients.
        eventually("GOAWAY", || open.iter().all(|it| it.0.has_goaway()));
    }
    lb.reload(&setup.top("workers = 1").text());
    finish_all(open);
    for pid in old {
        eventually("the old process ends", || !is_running(pid));
    }
    for _ in 0..8 {
        assert_eq!(H3Client::connect(front).get("/").text(), "a");
    }
}

#[test]
fn requests_in_flight_finish_when_the_new_process_has_no_http3() {
    let server = HttpServer::start("a");
    let setup = site(&server).top("workers = 2");
    let (lb, front) = setup.start();
    let open = [(); 3].map(|()| InFlight::begin(front));
    lb.rewrite(&setup.listener("http3 = false").text());
    lb.upgrade();
    finish_all(open);
    eventually("the port is free", || UdpSocket::bind(front).is_ok());
}

#[test]
fn a_failed_upgrade_changes_nothing() {
    let server = HttpServer::start("a");
    let (lb, front) = site(&server).start();
    let client = H3Client::connect(front);
    lb.write("cert.pem", "damaged");
    assert_ne!(lb.cli(&["upgrade"]).code, Some(0));
    assert_eq!(client.get("/").text(), "a");
    assert_eq!(H3Client::connect(front).get("/").text(), "a");
}

#[test]
fn a_stop_lets_requests_finish() {
    let server = HttpServer::start("a");
    let (lb, front) = site(&server).start();
    let (open, idle) = (InFlight::begin(front), H3Client::connect(front));
    assert_eq!(idle.get("/").status, 200);
    lb.signal(Signal::TERM);
    assert_eq!(close_code(&idle.quic), NO_ERROR);
    assert!(H3Client::try_connect(front).is_err());
    open.finishes_and_closes();
    assert_eq!(lb.wait_for_exit(), Some(0));
}

#[test]
fn drain_timeout_closes_what_is_left() {
    let server = HttpServer::start("a");
    let setup = site(&server)
        .top(r#"drain_timeout = "200ms""#)
        .top(r#"log.access = "stdout""#);
    let (lb, front) = setup.start();
    let open = InFlight::begin(front);
    lb.reload(&setup.listener("http3 = false").text());
    assert_eq!(close_code(&open.0.quic), NO_ERROR);
    assert_eq!(logged(&lb, "/echo")["reason"], "drain_timeout");
    lb.reload(&setup.text());
    let open = InFlight::begin(front);
    lb.stop();
    assert_eq!(close_code(&open.0.quic), NO_ERROR);
}
