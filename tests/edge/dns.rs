//! Named servers, against dnsmasq on loopback.

mod resolver;

use std::fs;

use tempfile::TempDir;

use crate::*;

struct Dnsmasq {
    daemon: Daemon,
    address: SocketAddr,
    dir: TempDir,
}

impl Dnsmasq {
    /// Serves `.test` from `hosts`, in the hosts file's format, and asks no one else.
    fn start(hosts: &str, flags: &[String]) -> Self {
        let (address, dir) = (free_address(), temp_dir());
        let file = dir.path().join("hosts");
        fs::write(&file, hosts).unwrap();
        let fixed = "dnsmasq --keep-in-foreground --log-facility=- --pid-file= \
                     --conf-file=/dev/null --no-resolv --no-hosts \
                     --bind-interfaces --listen-address=127.0.0.1 --local=/test/ --local-ttl=1";
        let daemon = Daemon::spawn(
            command(&Vec::from_iter(fixed.split_whitespace()))
                .arg(format!("--port={}", address.port()))
                .arg(format!("--addn-hosts={}", file.display()))
                .args(flags),
        );
        daemon.wait_for_output(file.to_str().unwrap());
        Self {
            daemon,
            address,
            dir,
        }
    }

    fn serve(&mut self, hosts: &str) {
        fs::write(self.dir.path().join("hosts"), hosts).unwrap();
        self.daemon.signal(Signal::HUP);
    }
}

fn config(nameserver: SocketAddr, front: SocketAddr, server: &str) -> String {
    format!(
        r#"
        dns.nameservers = ["{nameserver}"]
        listeners.web = {{ protocol = "http", address = "{front}", pool = "web" }}
        pools.web = {{ servers = ["{server}"], check = {{ interval = "100ms", timeout = "10s" }} }}
        "#
    )
}

/// A server named after its address.
fn server_at(ip: &str, port: u16) -> HttpServer {
    HttpServer::start_at(ip, SocketAddr::new(ip.parse().unwrap(), port), None)
}

fn addresses(lb: &Evenkeel) -> Vec<SocketAddr> {
    let pool = lb.pool("web");
    let servers = pool["servers"].as_array().unwrap().iter();
    let mut all = Vec::from_iter(servers.flat_map(|it| it["address"].as_str()?.parse().ok()));
    all.sort();
    all
}

fn wait_until_served_by(front: SocketAddr, name: &str) {
    eventually(&format!("{name} answers"), || {
        get(front, "/").text() == name
    });
}

#[test]
fn the_hosts_file_needs_no_nameserver() {
    let (server, front) = (HttpServer::start("a"), free_address());
    let name = format!("localhost:{}", server.address.port());
    let _lb = Evenkeel::start(&config(free_address(), front, &name));
    wait_until_served_by(front, "a");
}

#[test]
#[ignore = "run by make test-system"]
fn a_name_stands_for_all_its_addresses() {
    let (port, front) = (free_port(), free_address());
    let ips = ["127.0.0.2", "127.0.0.3", "::1"];
    let servers = ips.map(|ip| server_at(ip, port));
    let dns = Dnsmasq::start(&ips.map(|ip| format!("{ip} web.test\n")).concat(), &[]);
    let lb = Evenkeel::start(&config(dns.address, front, &format!("web.test:{port}")));
    for ip in ips {
        wait_until_served_by(front, ip);
    }
    assert_eq!(addresses(&lb), servers.each_ref().map(|it| it.address));
    let name = lb.pool("web")["servers"][0]["name"].to_string();
    assert!(
        name.starts_with("\"web.test") && name.contains('@'),
        "{name}"
    );
}

#[test]
#[ignore = "run by make test-system"]
fn srv_records_give_ports_weights_and_priorities() {
    let (servers, front) = (["a", "b", "standby"].map(HttpServer::start), free_address());
    let records = servers
        .iter()
        .zip(["1,30", "1,0", "2,5"])
        .map(|(server, rest)| {
            format!(
                "--srv-host=_web._tcp.test,host.test,{},{rest}",
                server.address.port()
            )
        });
    let dns = Dnsmasq::start("127.0.0.1 host.test\n", &Vec::from_iter(records));
    let lb = Evenkeel::start(&config(dns.address, front, "srv://_web._tcp.test"));
    eventually_eq("weights of the healthy", vec![1, 5, 30], || {
        let pool = lb.pool("web");
        let all = pool["servers"].as_array().unwrap().iter();
        let healthy = all.filter(|it| it["health"] == "healthy");
        let mut weights = Vec::from_iter(healthy.flat_map(|it| it["weight"].as_u64()));
        weights.sort();
        weights
    });
    wait_until_served_by(front, "a");
    assert!((0..40).all(|_| get(front, "/").text() != "standby"));
    servers[0].set_healthy(false);
    servers[1].set_healthy(false);
    wait_until_served_by(front, "standby");
}

#[test]
#[ignore = "run by make test-system"]
fn an_answer_too_long_for_a_datagram_arrives_whole() {
    let record = |port| format!("--srv-host=_web._tcp.test,host.test,{port}");
    let dns = Dnsmasq::start(
        "127.0.0.1 host.test\n",
        &Vec::from_iter(free_ports(100).map(record)),
    );
    let lb = Evenkeel::start_alive(&config(dns.address, free_address(), "srv://_web._tcp.test"));
    eventually_eq("servers", 100, || addresses(&lb).len());
}

#[test]
#[ignore = "run by make test-system"]
fn a_name_that_does_not_resolve_at_start_is_tried_again() {
    let (port, front) = (free_port(), free_address());
    let _server = server_at("127.0.0.2", port);
    let mut dns = Dnsmasq::start("", &[]);
    let lb = Evenkeel::start_alive(&config(dns.address, front, &format!("web.test:{port}")));
    let line = lb.wait_for_log("does not resolve");
    assert!(line.contains("WARN") && line.contains("web.test"), "{line}");
    assert_eq!(get(front, "/").status, 503);
    dns.serve("127.0.0.2 web.test\n");
    wait_until_served_by(front, "127.0.0.2");
    assert_eq!(lb.log().matches("does not resolve").count(), 1);
}

#[test]
#[ignore = "run by make test-system"]
fn the_last_addresses_outlast_the_nameserver_a_reload_and_an_upgrade() {
    let (port, front) = (free_port(), free_address());
    let _server = server_at("127.0.0.2", port);
    let mut dns = Dnsmasq::start("127.0.0.2 web.test\n", &[]);
    let lb = Evenkeel::start(&config(dns.address, front, &format!("web.test:{port}")));
    wait_until_served_by(front, "127.0.0.2");
    dns.daemon.kill();
    lb.wait_for_log("does not resolve");
    assert_eq!(get(front, "/").text(), "127.0.0.2");
    lb.cli(&["reload"]).success();
    assert_eq!(get(front, "/").text(), "127.0.0.2");
    lb.upgrade();
    assert_eq!(get(front, "/").text(), "127.0.0.2");
}

#[test]
#[ignore = "run by make test-system"]
fn no_request_is_refused_while_all_addresses_change() {
    let (port, front) = (free_port(), free_address());
    let (_old, new) = (server_at("127.0.0.2", port), server_at("127.0.0.3", port));
    let mut dns = Dnsmasq::start("127.0.0.2 web.test\n", &[]);
    let lb = Evenkeel::start(&config(dns.address, front, &format!("web.test:{port}")));
    wait_until_served_by(front, "127.0.0.2");
    dns.serve("127.0.0.3 web.test\n");
    eventually("the new address answers", || {
        let answer = get(front, "/");
        assert_eq!(answer.status, 200);
        answer.text() == "127.0.0.3"
    });
    assert!(new.probes().len() >= 3);
    eventually_eq("servers", vec![new.address], || addresses(&lb));
}
