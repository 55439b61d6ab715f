//! Link-local IPv6 servers, which are reached through the interface that their zone names.

use std::net::SocketAddrV6;

use super::*;

/// A host with two links. The neighbour on each has the address fe80::2.
fn links() -> (Netns, [Netns; 2]) {
    let (here, others) = (Netns::create(), [Netns::create(), Netns::create()]);
    // With a generated address too, a server on `[::]` could reply from that one.
    for host in &others {
        host.sysctl("net.ipv6.conf.default.addr_gen_mode", "1");
    }
    here.link("left", "fe80::1/64", &others[0], "fe80::2/64");
    here.link("right", "fe80::1/64", &others[1], "fe80::2/64");
    (here, others)
}

fn any(port: u16) -> SocketAddr {
    SocketAddrV6::new(0.into(), port, 0, 0).into()
}

#[test]
#[ignore = "needs its own network; run by make test-system"]
fn each_probe_takes_the_link_of_its_zone() {
    let (here, [left, right]) = links();
    let _servers = left.enter(|| {
        (
            HttpServer::start_at("a", any(80), None),
            UdpServer::named_at("a", any(80)),
        )
    });
    right.sysctl("net.ipv6.icmp.echo_ignore_all", "1");
    let index = here.ip("-o link show left");
    let (index, _) = index.split_once(':').unwrap();
    for (check, groups) in [
        ("type = 'tcp'", "1 0"),
        ("type = 'tcp', source = 'fe80::1'", "1 0"),
        ("type = 'http'", "1 0"),
        ("type = 'syn'", "1 0"),
        ("type = 'syn', source = 'fe80::1'", "1 0"),
        ("type = 'udp', expect = 'a'", "1 0"),
        ("type = 'ping'", "1 0"),
        ("type = 'ping', source = 'fe80::1'", "1 0"),
        ("type = 'ping'", "0 2147483647"),
    ] {
        here.sysctl("net.ipv4.ping_group_range", groups);
        let zones = [
            ("left", "pass"),
            (index, "pass"),
            ("right", "fail"),
            ("gone", "no interface gone"),
        ];
        let servers = zones.map(|(zone, _)| format!("[fe80::2%{zone}]:80"));
        let text = format!("pools.p = {{ servers = {servers:?}, check = {{ {check} }} }}");
        let launch = Launch::new(&text).wrapper(&here.wrapper());
        let table = launch.cli(&["probe"]).exits(1).stdout;
        for (server, (_, wanted)) in servers.iter().zip(zones) {
            let row = table.lines().find(|row| row.contains(server));
            assert!(
                row.is_some_and(|row| row.contains(wanted)),
                "{check}\n{table}"
            );
        }
    }
}

#[test]
#[ignore = "needs its own network; run by make test-system"]
fn traffic_and_health_follow_the_zone_across_an_upgrade_and_a_new_interface() {
    let (here, [left, right]) = links();
    let serve = |host: &Netns, name| {
        host.enter(|| {
            (
                TcpServer::named_at(name, any(80)),
                UdpServer::named_at(name, any(80)),
            )
        })
    };
    let _servers = (serve(&left, "left"), serve(&right, "right"));
    let front = free_address();
    let servers = ["[fe80::2%left]:80", "[fe80::2%right]:80"];
    let keys = format!(
        "check.interval = '300ms'\ncheck.type = 'tcp'\nfail_open = false\nstrategy = 'round_robin'
        [listeners.datagrams]\nprotocol = 'udp'\naddress = '{front}'\npool = 'p'"
    );
    let text = config("tcp", front, &[&servers[0], &servers[1]], &keys);
    let lb = Launch::new(&text).wrapper(&here.wrapper()).start();
    let both_serve = || {
        servers
            .iter()
            .for_each(|server| lb.wait_for_health("p", server, "healthy"));
        here.enter(|| {
            let mut names = [(); 2].map(|()| read_name(&mut connect(front)).unwrap());
            names.sort();
            assert_eq!(names, ["left", "right"]);
            let mut replies = [(); 2].map(|()| UdpClient::connect(front).ask("x"));
            replies.sort();
            assert!(
                replies[0].contains("left") && replies[1].contains("right"),
                "{replies:?}"
            );
        });
    };
    both_serve();
    assert_eq!(lb.server("p", servers[1])["address"], servers[1]);

    here.ip("link delete right");
    lb.wait_for_health("p", servers[1], "unhealthy");
    lb.cli(&["weight", "p", servers[0], "7"]).success();
    lb.upgrade();
    assert_eq!(lb.server("p", servers[0])["health"], "healthy");
    assert_eq!(lb.server("p", servers[0])["weight"], 7);
    assert_eq!(lb.server("p", servers[1])["health"], "unhealthy");

    here.link("right", "fe80::1/64", &right, "fe80::2/64");
    both_serve();
}
