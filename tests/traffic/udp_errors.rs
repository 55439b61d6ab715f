//! A UDP session meets an error: only the datagram that it concerns is lost.

use std::net::{SocketAddr, UdpSocket};

use crate::{support::*, wait_for_rejections, while_paused};

/// Too large for IPv4, but not for IPv6.
static OVERSIZED: [u8; 65_520] = [7; _];
static BATCH: [&[u8]; 6] = [b"a", &OVERSIZED, b"bb", &OVERSIZED, &OVERSIZED, b"cc"];
const DELIVERABLE: [&[u8]; 3] = [b"a", b"bb", b"cc"];

fn payloads(server: &UdpServer) -> Vec<Vec<u8>> {
    server
        .received()
        .into_iter()
        .map(|(_, bytes)| bytes)
        .collect()
}

#[test]
fn a_datagram_too_large_for_the_server_spares_the_rest_of_its_batch() {
    for line in ["", "replies = 1", "replies = 0", "balance = 'datagram'"] {
        let server = UdpServer::echo();
        let setup = Setup::new("udp").at(free_address_v6()).listener(line);
        let (lb, front) = setup.server(&server).start();
        let client = UdpClient::connect(front);
        while_paused(&lb, || BATCH.iter().for_each(|bytes| client.send(bytes)));
        eventually_eq(line, DELIVERABLE.map(Vec::from).into(), || {
            payloads(&server)
        });
        wait_for_rejections(&lb, "resources", 3);
        assert_eq!(lb.metric("evenkeel_server_errors_total", &[]), 0.0);
        if line == "replies = 1" {
            // No reply is due to a datagram that never left.
            crate::wait_for_connections(&lb, 0);
        }
    }
}

/// A server's socket that has had a session's first datagram, and where that came from.
fn begin_session(setup: Setup) -> (Evenkeel, UdpClient, UdpSocket, SocketAddr) {
    let address = free_address_v6();
    let server = UdpSocket::bind(address).unwrap();
    server.set_read_timeout(Some(PATIENCE)).unwrap();
    let (lb, front) = setup.server(address).start();
    let client = UdpClient::connect(front);
    client.send("first");
    let (_, peer) = server.recv_from(&mut [0; 16]).unwrap();
    (lb, client, server, peer)
}

#[test]
fn a_reply_too_large_for_the_client_spares_the_rest_of_its_batch() {
    let (lb, client, server, peer) = begin_session(Setup::new("udp"));
    while_paused(&lb, || {
        for bytes in &BATCH[..3] {
            server.send_to(bytes, peer).unwrap();
        }
    });
    assert_eq!([client.receive(), client.receive()], DELIVERABLE[..2]);
}

#[test]
fn replies_outlive_the_icmp_error_of_a_server_that_closed() {
    // More than one batch of replies, too.
    for (line, count) in [
        ("", 1),
        ("", 100),
        ("balance = 'datagram'", 2),
        ("replies = 3", 3),
    ] {
        let (lb, client, server, peer) = begin_session(Setup::new("udp").listener(line));
        while_paused(&lb, || {
            client.send("second");
            for number in 0..count {
                server.send_to(&[number], peer).unwrap();
            }
            drop(server);
        });
        for number in 0..count {
            assert_eq!(client.receive(), [number], "{line}");
        }
    }
}

/// Each of the two servers is in `far`, and responds with its name.
fn assert_a_session_outlives_its_source_address([old, new, there]: [&str; 3], line: &str) {
    let (near, far) = (Netns::create(), Netns::create());
    near.link("wire", old, &far, there);
    near.sysctl("net.ipv6.ip_nonlocal_bind", "1");
    let ip = there.split('/').next().unwrap().parse().unwrap();
    let start = |name| UdpServer::named_at(name, SocketAddr::new(ip, free_port()));
    let servers = far.enter(|| ["a", "b"].map(start));
    near.enter(|| {
        let setup = Setup::new("udp").listener(line).server(&servers[0]);
        let setup = if line.is_empty() {
            setup.server(&servers[1])
        } else {
            setup
        };
        let (lb, front) = setup.start();
        let client = UdpClient::connect(front);
        let heard_from = |cidr: &str| {
            eventually(&format!("a datagram from {cidr} with {line:?}"), || {
                client.send("hello");
                let last = servers[0].received().pop();
                last.is_some_and(|(from, _)| cidr.starts_with(&format!("{}/", from.ip())))
            })
        };
        heard_from(old);
        let flags = if new.contains(':') { "nodad" } else { "" };
        // A datagram sent while there is no address at all would count against the server.
        while_paused(&lb, || {
            near.ip(&format!("address delete {old} dev wire"));
            near.ip(&format!("address add {new} dev wire {flags}"));
        });
        heard_from(new);
        if line != "replies = 0" {
            while client.receive_within(ms(100)).is_ok() {}
            assert_eq!(client.ask("hello"), "a");
        }
        assert_eq!(servers[1].received(), []);
        assert_eq!(lb.metric("evenkeel_server_errors_total", &[]), 0.0);
    });
}

#[test]
#[ignore = "needs root, for networks of its own"]
fn a_session_keeps_its_server_when_this_hosts_ipv4_address_changes() {
    for line in ["", "replies = 0", "balance = 'datagram'"] {
        assert_a_session_outlives_its_source_address(
            ["10.9.0.1/24", "10.9.0.3/24", "10.9.0.2/24"],
            line,
        );
    }
}

#[test]
#[ignore = "needs root, for networks of its own"]
fn a_session_keeps_its_server_when_this_hosts_ipv6_address_changes() {
    for line in ["", "replies = 0"] {
        assert_a_session_outlives_its_source_address(
            ["fd09::1/64", "fd09::3/64", "fd09::2/64"],
            line,
        );
    }
}

#[test]
#[ignore = "needs root, for networks of its own"]
fn a_session_leaves_a_server_to_which_the_route_is_gone() {
    let (near, far) = (Netns::create(), Netns::create());
    near.link("wire", "10.9.0.1/24", &far, "10.9.0.2/24");
    let remote = far.enter(|| UdpServer::named_at("remote", ([10, 9, 0, 2], free_port()).into()));
    near.enter(|| {
        let local = UdpServer::named("local");
        let (_lb, front) = Setup::new("udp").server(&remote).server(&local).start();
        let client = UdpClient::connect(front);
        assert_eq!(client.ask("hello"), "remote");
        near.ip("route add unreachable 10.9.0.2");
        eventually("the other server replies", || {
            client.send("hello");
            client
                .receive_within(ms(100))
                .is_ok_and(|reply| reply == b"local")
        });
    });
}

#[test]
#[ignore = "needs root, for a network of its own"]
fn a_wildcard_listener_replies_from_an_address_of_a_local_route() {
    let netns = Netns::create();
    netns.ip("route add local 10.9.0.0/24 dev lo");
    netns.ip("-6 route add local fd09::/64 dev lo");
    netns.enter(|| {
        let server = UdpServer::echo();
        for (any, source, called) in [
            ("0.0.0.0", "127.0.0.1", "10.9.0.7"),
            ("::", "::1", "fd09::7"),
        ] {
            let port = free_port();
            let at = |ip: &str| SocketAddr::new(ip.parse().unwrap(), port);
            let _lb = Setup::new("udp").at(at(any)).server(&server).start();
            // A connected socket takes replies only from the address that it called.
            assert_eq!(
                UdpClient::connect_from(source, at(called)).ask("hello"),
                "hello"
            );
        }
    });
}
