//! Checks in a process that lacks `CAP_NET_RAW`.

use super::*;

const SERVER: &str = "127.0.0.1:80";

/// A new namespace allows ping to no group.
fn unprivileged(here: &Netns, config: &str) -> Launch {
    let drop_all = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"];
    let launch = Launch::new(config).wrapper(&here.wrapper());
    launch.wrapper(&drop_all)
}

fn checked_by(front: SocketAddr, check: &str) -> String {
    let keys = format!("check = {{ interval = '50ms', {check} }}");
    config("udp", front, &[&SERVER], &keys)
}

#[test]
#[ignore = "run by make test-system"]
fn a_missing_privilege_stops_a_start_or_a_reload_and_gives_the_fix() {
    let (here, front) = (Netns::create(), free_address());
    let lb = unprivileged(&here, &checked_by(front, "type = 'tcp'")).start();
    for (check, fix) in [
        ("type = 'syn'", "setcap cap_net_raw+ep"),
        ("type = 'ping'", "net.ipv4.ping_group_range"),
        ("type = 'udp', ping = true", "net.ipv4.ping_group_range"),
    ] {
        let launch = unprivileged(&here, &checked_by(free_address(), check));
        let reload = lb.try_reload(&checked_by(front, check));
        assert_ne!(reload.code, Some(0));
        let (run, probe) = (launch.cli(&["run"]), launch.cli(&["probe"]));
        for output in [run.exits(1), probe.exits(1), reload] {
            assert!(output.text().contains(fix), "{}", output.text());
        }
    }
}

#[test]
#[ignore = "run by make test-system"]
fn the_default_udp_check_warns_once_and_goes_on_without_ping() {
    let here = Netns::create();
    let server = here.enter(|| UdpServer::named_at("a", SERVER.parse().unwrap()));
    let lb = unprivileged(&here, &checked_by(free_address(), "type = 'udp'")).start();
    lb.wait_for_health("p", SERVER, "healthy");
    server.stop();
    lb.wait_for_health("p", SERVER, "unhealthy");
    assert_eq!(lb.log().matches("ping_group_range").count(), 1);
}

#[test]
#[ignore = "run by make test-system"]
fn the_suggested_sysctl_is_enough_for_ping() {
    let here = Netns::create();
    here.sysctl("net.ipv4.ping_group_range", "0 2147483647");
    for server in [SERVER, "[::1]:80"] {
        let config = config("tcp", free_address(), &[&server], "check.type = 'ping'");
        passes(unprivileged(&here, &config), "ping answered");
    }
}

#[test]
#[ignore = "run by make test-system"]
fn the_advice_for_docker_is_enough_for_syn() {
    let here = Netns::create();
    let _server = here.enter(|| TcpServer::start_at(SERVER.parse().unwrap(), echo));
    let config = config("tcp", free_address(), &[&SERVER], "check.type = 'syn'");
    let advice = "--user 0 --cap-drop ALL --cap-add NET_RAW";
    fails(unprivileged(&here, &config), advice);
    // Those options make a root whose only capability is this one.
    let engine = ["setpriv", "--bounding-set=-all,+net_raw", "--inh-caps=-all"];
    let launch = Launch::new(&config).wrapper(&here.wrapper());
    passes(launch.wrapper(&engine), "SYN+ACK");
}
