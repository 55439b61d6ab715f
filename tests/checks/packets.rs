//! What probes put on the wire, between two network namespaces.

use super::*;

pub const SERVERS: [&str; 2] = ["10.9.0.2:80", "[fd09::2]:80"];

/// The balancer's host and the servers', joined over IPv4 (`four`) and IPv6 (`six`).
pub fn hosts() -> (Netns, Netns) {
    let (here, there) = (Netns::create(), Netns::create());
    here.link("four", "10.9.0.1/24", &there, "10.9.0.2/24");
    here.link("six", "fd09::1/64", &there, "fd09::2/64");
    (here, there)
}

pub fn from(here: &Netns, server: &str, keys: &[&str]) -> Launch {
    one("tcp", &server, keys).wrapper(&here.wrapper())
}

pub fn listen(there: &Netns, server: &str) -> TcpServer {
    there.enter(|| TcpServer::start_at(server.parse().unwrap(), echo))
}

pub fn filter(there: &Netns, rule: &str) {
    let chain = "chain input { type filter hook input priority 0;";
    let table = format!("table inet test {{ {chain} {rule}; }}; }}");
    there.run(&["nft", &table]).success();
}

#[test]
#[ignore = "run by make test-system"]
fn tcp_and_syn_probes_are_syn_synack_rst() {
    let (here, there) = hosts();
    for (address, device) in SERVERS.into_iter().zip(["four", "six"]) {
        let server = listen(&there, address);
        // Finding the neighbour may take a second, in which the SYN would be sent again.
        passes(from(&here, address, &[PATIENT]), "SYN+ACK");
        for kind in ["tcp", "syn"] {
            let options = ["-nlA", "--immediate-mode", "-c", "3", "-i", device, "tcp"];
            let capture = there.start(&[&["tcpdump"][..], &options].concat());
            capture.wait_for_output("listening on");
            let keys = format!("check.type = '{kind}'");
            passes(from(&here, address, &[PATIENT, &keys]), "SYN+ACK");
            let text = capture.finish().success().stdout;
            let packets = text.split("Flags [").skip(1);
            let flags: Vec<_> = packets.filter_map(|rest| rest.split(']').next()).collect();
            assert!(matches!(flags[..], ["S", "S.", "R" | "R."]), "{text}");
            assert_eq!(text.contains("HEALTH CHECK"), kind == "syn", "{text}");
        }
        assert_eq!(server.accepted(), 0);
    }
}

#[test]
#[ignore = "run by make test-system"]
fn tcp_and_syn_probes_tell_how_they_failed() {
    let (here, there) = hosts();
    filter(&there, "tcp dport 81 drop");
    for kind in ["check.type = 'tcp'", "check.type = 'syn'"] {
        for address in SERVERS {
            fails(from(&here, address, &[PATIENT, kind]), "connection refused");
            let dropped = from(&here, address, &[HASTY, kind, "check.port = 81"]);
            fails(dropped, "no SYN+ACK in 300ms");
        }
        let unrouted = from(&here, "10.8.0.2:80", &[PATIENT, kind]);
        fails(unrouted, "no route to the network");
    }
}

#[test]
#[ignore = "run by make test-system"]
fn a_host_without_ipv6_marks_an_ipv6_server_unhealthy() {
    let here = Netns::create();
    here.sysctl("net.ipv6.conf.all.disable_ipv6", "1");
    let (good, bad) = ("127.0.0.1:80", ["[::1]:80", "[fd09::2]:80"]);
    let _http = here.enter(|| HttpServer::start_at("a", good.parse().unwrap(), None));
    let _udp = here.enter(|| UdpServer::named_at("a", good.parse().unwrap()));
    for kind in ["tcp", "syn", "udp", "ping", "http"] {
        let keys = format!("check = {{ type = '{kind}', interval = '100ms' }}");
        let config = config("tcp", free_address(), &[&good, &bad[0], &bad[1]], &keys);
        let lb = Launch::new(&config).wrapper(&here.wrapper()).start();
        lb.wait_for_health("p", good, "healthy");
        for server in bad {
            lb.wait_for_health("p", server, "unhealthy");
        }
        assert!(!lb.log().contains("cannot run some probes"));
    }
}

#[test]
#[ignore = "run by make test-system"]
fn syn_and_ping_leave_from_the_source() {
    let (here, there) = hosts();
    here.ip("address add 10.9.0.7/24 dev four");
    filter(&there, "ip saddr 10.9.0.1 drop");
    let _server = listen(&there, SERVERS[0]);
    for kind in ["check.type = 'syn'", "check.type = 'ping'"] {
        fails(from(&here, SERVERS[0], &[HASTY, kind]), " in 300ms");
        let source = "check.source = '10.9.0.7'";
        passes(from(&here, SERVERS[0], &[PATIENT, kind, source]), "");
    }
}

#[test]
#[ignore = "run by make test-system"]
fn many_syn_probes_share_one_socket_which_closes_with_the_check() {
    let here = Netns::create();
    let server = listen(&here, "0.0.0.0:80");
    // Each address twice, since probes of one address must not spoil each other.
    let entry = |n| {
        format!(
            "{{ name = 's{n}', address = '127.1.{}.{}:80' }},",
            n / 200,
            n / 2 % 100
        )
    };
    let servers: String = (0..2000).map(entry).collect();
    let keys = "check = { type = 'syn', interval = '500ms' }";
    let config = config("tcp", free_address(), &[], keys).replace("[]", &format!("[{servers}]"));
    let lb = Launch::new(&config).wrapper(&here.wrapper()).start();
    let wait_for =
        |state| lb.wait_for_metric("evenkeel_server_health", &[("state", state)], 2000.0);
    wait_for("healthy");
    server.stop();
    wait_for("unhealthy");
    let raw_sockets = || {
        read_text(format!("/proc/{}/net/raw", lb.pid()))
            .lines()
            .count()
            - 1
    };
    assert_eq!(raw_sockets(), 1);
    lb.reload(&config.replace("'syn'", "'tcp'"));
    eventually_eq("raw sockets", 0, raw_sockets);
}

#[test]
#[ignore = "run by make test-system"]
fn a_host_that_drops_ping_fails_the_ping_and_udp_checks() {
    let (here, there) = hosts();
    let (ping, udp) = ("check.type = 'ping'", "check.type = 'udp'");
    let bind = |address: &str| UdpServer::start_at(address.parse().unwrap(), |_, _, _| Ok(0));
    let _servers = SERVERS.map(|address| there.enter(|| bind(address)));
    for address in SERVERS {
        passes(from(&here, address, &[PATIENT, ping]), "ping answered");
        let reason = "ping answered, no port-unreachable";
        passes(from(&here, address, &[udp]), reason);
    }
    filter(
        &there,
        "icmp type echo-request drop; icmpv6 type echo-request drop",
    );
    for address in SERVERS {
        for kind in [ping, udp] {
            let launch = from(&here, address, &[HASTY, kind]);
            fails(launch, "no answer to ping in 300ms");
        }
        let launch = from(&here, address, &[HASTY, udp, "check.ping = false"]);
        passes(launch, "no port-unreachable");
    }
}

#[test]
#[ignore = "run by make test-system"]
fn an_icmp_error_is_not_an_answer_to_ping() {
    let (here, there) = hosts();
    filter(
        &there,
        "icmp type echo-request reject; icmpv6 type echo-request reject",
    );
    for address in SERVERS {
        let launch = from(&here, address, &[PATIENT, "check.type = 'ping'"]);
        fails(launch, "destination unreachable");
    }
}

#[test]
#[ignore = "run by make test-system"]
fn a_probe_that_connects_to_itself_fails() {
    let here = Netns::create();
    // The only source port is the one that is probed.
    here.sysctl("net.ipv4.ip_local_port_range", "40000 40000");
    for server in ["127.0.0.1:40000", "[::1]:40000"] {
        for (keys, reason) in [
            ("check.type = 'tcp'", "connection refused"),
            (
                "check.send = 'PING'\ncheck.expect = 'PING'",
                "connection refused",
            ),
            ("check.type = 'tls'", "connection refused"),
            ("check.type = 'http'", "connection refused"),
            ("check.type = 'udp'\ncheck.ping = false", "port unreachable"),
        ] {
            fails(from(&here, server, &[PATIENT, keys]), reason);
        }
    }
}

/// Ten closed UDP ports on the servers' host, which limits its ICMP errors, and `others`.
fn among_closed_ports(here: &Netns, others: &[&str], check: &str) -> Launch {
    let closed = (100..110).map(|port| format!("10.9.0.2:{port}"));
    let servers = Vec::from_iter(closed.chain(others.iter().map(ToString::to_string)));
    let servers = Vec::from_iter(servers.iter().map(|server| server as &dyn Display));
    let config = config(
        "udp",
        free_address(),
        &servers,
        &format!("check = {{ {check} }}"),
    );
    Launch::new(&config).wrapper(&here.wrapper())
}

#[test]
#[ignore = "run by make test-system"]
fn one_probe_of_many_closed_udp_ports_fails_them_all() {
    let (here, _there) = hosts();
    let launch = among_closed_ports(&here, &[], "timeout = '500ms'");
    let table = launch.cli(&["probe"]).exits(1).stdout;
    assert_eq!(table.matches("  port unreachable").count(), 10, "{table}");
}

#[test]
#[ignore = "run by make test-system"]
fn closed_udp_ports_never_pass_and_open_ones_beside_them_do() {
    let (here, there) = hosts();
    let silent = |address: &str| {
        there.enter(|| UdpServer::start_at(address.parse().unwrap(), |_, _, _| Ok(0)))
    };
    let open = silent(SERVERS[0]);
    let check = "interval = '500ms', healthy_threshold = 2, unhealthy_threshold = 2";
    let lb = among_closed_ports(&here, &[SERVERS[0]], check).start_alive();
    for port in 100..110 {
        lb.wait_for_health("p", format!("10.9.0.2:{port}"), "unhealthy");
    }
    lb.wait_for_health("p", &open, "healthy");
    for port in 100..110 {
        assert_eq!(results(&lb, &format!("10.9.0.2:{port}"), "pass"), 0.0);
    }
    assert_eq!(results(&lb, &open, "fail"), 0.0);

    let reopened = silent("10.9.0.2:105");
    eventually("the port that opened passes", || {
        results(&lb, &reopened, "pass") > 0.0
    });
    open.stop();
    lb.wait_for_health("p", &open, "unhealthy");
}
