//! The ICMP errors that `ping` and `syn` probes draw.

use super::{
    packets::{SERVERS, filter, from, hosts, listen},
    *,
};

/// Each kind of shared socket: the check, and the groups that may ping without a raw socket.
const SOCKETS: [(&str, &str); 3] = [("syn", "1 0"), ("ping", "1 0"), ("ping", "0 2147483647")];

/// Makes `there` a router that has no route to 10.7.0.0/16 and forbids fd07::/64.
fn route_to_nowhere(here: &Netns, there: &Netns) {
    for key in ["net.ipv4.ip_forward", "net.ipv6.conf.all.forwarding"] {
        there.sysctl(key, "1");
    }
    there.sysctl("net.ipv4.icmp_ratemask", "0");
    here.ip("route add 10.7.0.0/16 via 10.9.0.2");
    here.ip("route add fd07::/64 via fd09::2");
    there.ip("route add prohibit fd07::/64");
    let chain = "chain prerouting { type filter hook prerouting priority 0;";
    let rule = "ip daddr 10.7.0.0/16 reject with icmp host-unreachable";
    there
        .run(&["nft", &format!("table ip router {{ {chain} {rule}; }}; }}")])
        .success();
}

#[test]
#[ignore = "run by make test-system"]
fn the_icmp_error_and_its_sender_are_the_reason() {
    let (here, there) = hosts();
    route_to_nowhere(&here, &there);
    filter(
        &there,
        "meta l4proto tcp reject with icmpx admin-prohibited",
    );
    for (kind, groups) in SOCKETS {
        here.sysctl("net.ipv4.ping_group_range", groups);
        let keys = [PATIENT, &format!("check.type = '{kind}'")];
        let reason = "ICMP destination unreachable (no route to the host) from 10.";
        fails(from(&here, "10.7.0.1:80", &keys), reason);
        fails(
            from(&here, "[fd07::1]:80", &keys),
            "(administratively prohibited) from fd09::2",
        );
    }
    let launch = from(&here, SERVERS[0], &[PATIENT, "check.type = 'syn'"]);
    fails(launch, "(administratively prohibited) from 10.9.0.2");
}

#[test]
#[ignore = "run by make test-system"]
fn an_error_that_comes_after_the_timeout_explains_the_next_probe() {
    let (here, _there) = hosts();
    // ARP gives up after 300 ms.
    here.sysctl("net.ipv4.neigh.four.retrans_time_ms", "100");
    for (kind, groups) in SOCKETS {
        here.sysctl("net.ipv4.ping_group_range", groups);
        let keys = format!(
            "check = {{ type = '{kind}', interval = '500ms', timeout = '50ms', healthy_threshold = 1 }}"
        );
        let lb = from(&here, "10.9.0.77:80", &[&keys]).start_alive();
        eventually("the reason names the error", || {
            let reason = lb.server("p", "10.9.0.77:80")["reason"].to_string();
            reason.contains("in 50ms; the previous probe drew ICMP destination unreachable")
        });
    }
}

#[test]
#[ignore = "run by make test-system"]
fn the_errors_of_many_servers_never_fail_another_on_the_same_socket() {
    let (here, there) = hosts();
    route_to_nowhere(&here, &there);
    let _server = listen(&there, "0.0.0.0:80");
    there.ip("route add local 10.6.0.0/16 dev lo");
    here.ip("route add 10.6.0.0/16 via 10.9.0.2");
    let servers = (0..100).map(|n| format!("10.{}.0.{}:80", 6 + n % 2, 1 + n / 2));
    let servers = Vec::from_iter(servers);
    let servers = Vec::from_iter(servers.iter().map(|server| server as &dyn Display));
    for (kind, groups) in SOCKETS {
        here.sysctl("net.ipv4.ping_group_range", groups);
        let keys = format!("{PATIENT}\ncheck.type = '{kind}'");
        let launch = Launch::new(&config("tcp", free_address(), &servers, &keys));
        let table = launch
            .wrapper(&here.wrapper())
            .cli(&["probe"])
            .exits(1)
            .stdout;
        assert_eq!(table.lines().count(), 101);
        for line in table.lines().skip(1) {
            let wanted = if line.contains(" 10.6.") {
                " pass "
            } else {
                "no route to the host"
            };
            assert!(line.contains(wanted), "{kind}: {line}");
        }
    }
}
