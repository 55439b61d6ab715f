//! This host cannot open a connection to one server: the other servers and listeners are unharmed.

use std::{net::TcpStream, thread};

use socket2::{Domain, Socket, Type};

use crate::{assert_own_answer, support::*};

/// An `http` listener and a pool of their own, with a connection of each that load shedding
/// would close.
struct Bystander {
    server: HttpServer,
    front: std::net::SocketAddr,
}

impl Bystander {
    fn new() -> Self {
        Self {
            server: HttpServer::start("bystander"),
            front: free_address(),
        }
    }

    fn start_beside(&self, setup: &Setup) -> Evenkeel {
        let Self { server, front } = self;
        Evenkeel::start(&format!(
            "{}
            [listeners.bystander]
            protocol = 'http'
            address = '{front}'
            pool = 'bystander'
            [pools.bystander]
            servers = ['{server}']
            check.type = 'none'
            idle_timeout = '5m'",
            setup.text()
        ))
    }

    /// Repeats `trouble` for longer than idle connections last while load is shed.
    fn assert_unharmed_by(&self, mut trouble: impl FnMut()) {
        let mut idle = Conn::open(self.front);
        assert_eq!(idle.get("/").status, 200);
        for _ in 0..16 {
            trouble();
            thread::sleep(ms(200));
        }
        assert_eq!(idle.get("/").status, 200);
        assert_eq!(self.server.accepted(), 1);
    }
}

fn without_ipv6(test: impl FnOnce() + Send) {
    let netns = Netns::create();
    netns.sysctl("net.ipv6.conf.all.disable_ipv6", "1");
    netns.enter(test);
}

#[test]
#[ignore = "needs root, for a network of its own"]
fn an_ipv6_server_on_a_host_without_ipv6_fails_alone() {
    without_ipv6(|| {
        let (bystander, tcp, udp) = (Bystander::new(), free_address(), free_address());
        let setup = Setup::new("http").server("[::1]:9").server("[fd09::2]:9");
        let setup = setup
            .other_listener("tcp", "tcp", tcp)
            .other_listener("udp", "udp", udp);
        let lb = bystander.start_beside(&setup);
        bystander.assert_unharmed_by(|| {
            let response = get(setup.front, "/");
            assert_own_answer(&response, 502);
            let cause = response.header("proxy-status").unwrap();
            assert!(cause.contains("destination_ip_unroutable"), "{cause}");
            assert!(crate::is_turned_away(try_connect(tcp)));
            UdpClient::connect(udp).send("hello");
        });
        assert!(!lb.log().contains("out of resources"));
        let shed = lb.metric(
            "evenkeel_listener_rejected_total",
            &[("reason", "resources")],
        );
        assert_eq!(shed, 0.0);
    });
}

#[test]
#[ignore = "needs root, for a network of its own"]
fn the_circuit_of_an_ipv6_server_on_a_host_without_ipv6_opens() {
    without_ipv6(|| {
        for protocol in ["http", "tcp"] {
            let setup = Setup::new(protocol).pool("breaker.consecutive_failures = 1");
            let (lb, front) = setup.server("[::1]:9").start();
            let _ = try_get(front, "/");
            lb.wait_for_server("back", "[::1]:9", "circuit", "open");
        }
        // UDP has no breaker, but counts the error.
        let (lb, front) = Setup::new("udp").server("[::1]:9").start();
        UdpClient::connect(front).send("hello");
        eventually_eq("errors", 1.0, || {
            lb.metric("evenkeel_server_errors_total", &[])
        });
    });
}

#[test]
#[ignore = "needs root, for a network of its own"]
fn running_out_of_ports_toward_one_server_harms_only_it() {
    let netns = Netns::create();
    netns.sysctl("net.ipv4.ip_local_port_range", "40000 40063");
    netns.sysctl("net.ipv4.tcp_max_tw_buckets", "0");
    netns.enter(|| {
        let (bystander, crowded) = (Bystander::new(), HttpServer::start("crowded"));
        let (second, web) = (free_address(), free_address());
        let setup = Setup::new("tcp")
            .server(&crowded)
            .other_listener("second", "tcp", second);
        let lb = bystander.start_beside(&setup.other_listener("web", "http", web));
        // Ports are used again for each destination, so two listeners outnumber one server.
        let fronts = [setup.front, second].repeat(40).into_iter();
        let _crowd: Vec<TcpStream> = fronts.flat_map(try_connect).collect();
        eventually_eq("connections at the server", 64, || crowded.open());
        bystander.assert_unharmed_by(|| assert_own_answer(&get(web, "/"), 503));
        assert_eq!(lb.metric("evenkeel_server_errors_total", &[]), 0.0);
    });
}

#[test]
#[ignore = "needs root, for a network of its own"]
fn a_connection_to_a_closed_local_port_does_not_reach_itself() {
    let netns = Netns::create();
    let set_ports = |range| netns.sysctl("net.ipv4.ip_local_port_range", range);
    netns.sysctl("net.ipv4.tcp_max_tw_buckets", "0");
    netns.enter(|| {
        for protocol in ["tcp", "http", "udp"] {
            for server in ["127.0.0.1:40000", "[::1]:40000"] {
                set_ports("40000 40999");
                let setup = Setup::new(protocol).top("log.access = 'access.log'");
                let (lb, front) = setup.server(server).start();
                // The only source port is now the server's, so the client binds one of its own.
                set_ports("40000 40000");
                let kind = if protocol == "udp" {
                    Type::DGRAM
                } else {
                    Type::STREAM
                };
                let client = Socket::new(Domain::IPV4, kind, None).unwrap();
                client.bind(&free_address().into()).unwrap();
                // The reset may come before either call returns.
                let _ = client.connect(&front.into());
                let _ = client.send(&request_bytes("GET", "/", &[], b""));
                let reason = if protocol == "udp" {
                    "no_server"
                } else {
                    "connection_refused"
                };
                eventually(&format!("{protocol} to {server} is refused"), || {
                    read_text(lb.path("access.log")).contains(reason)
                });
            }
        }
    });
}
