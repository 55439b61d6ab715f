//! DNS responses that rotate, fail or change their weights.

use std::{
    net::SocketAddr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU8, Ordering::Relaxed},
    },
};

use crate::{established, name_behind, support::*};

const A: u8 = 1;
const SRV: u8 = 33;

/// `records` gives the data of a type's records, or `None` for SERVFAIL.
fn nameserver(records: impl Fn(u8) -> Option<Vec<Vec<u8>>> + Send + Sync + 'static) -> UdpServer {
    UdpServer::start(move |socket, query, peer| {
        let end = 12 + query[12..].iter().position(|&byte| byte == 0).unwrap() + 5;
        let (mut reply, kind) = (query[..end].to_vec(), query[end - 3]);
        let records = records(kind);
        let code = if records.is_some() { 0x80 } else { 0x82 };
        reply[2..12].copy_from_slice(&[0x81, code, 0, 1, 0, 0, 0, 0, 0, 0]);
        for data in records.unwrap_or_default() {
            reply[7] += 1;
            reply.extend([0xc0, 12, 0, kind, 0, 1, 0, 0, 0, 1, 0, data.len() as u8]);
            reply.extend(data);
        }
        socket.send_to(&reply, peer)
    })
}

fn a_records(kind: u8, hosts: &[u8]) -> Vec<Vec<u8>> {
    let hosts = hosts.iter().filter(|_| kind == A);
    hosts.map(|&host| vec![127, 0, 0, host]).collect()
}

/// A name whose addresses 127.0.0.N the test sets. With none, look-ups fail.
struct Name {
    hosts: Arc<Mutex<Vec<u8>>>,
    nameserver: UdpServer,
    port: u16,
}

impl Name {
    fn new(hosts: &[u8]) -> Self {
        let hosts = Arc::new(Mutex::new(hosts.to_vec()));
        let shared = hosts.clone();
        let nameserver = nameserver(move |kind| {
            let hosts = shared.lock().unwrap();
            (!hosts.is_empty()).then(|| a_records(kind, &hosts))
        });
        Self {
            hosts,
            nameserver,
            port: free_port(),
        }
    }

    fn address(&self, host: u8) -> SocketAddr {
        ([127, 0, 0, host], self.port).into()
    }

    fn start(&self, host: u8) -> HttpServer {
        HttpServer::start_at(&host.to_string(), self.address(host), None)
    }

    fn setup(&self, protocol: &str) -> Setup {
        asking(&self.nameserver, protocol, "10ms").server(format!("web.test:{}", self.port))
    }

    fn server(&self, host: u8) -> String {
        format!("web.test@{}", self.address(host))
    }

    /// Returns once the pool lists exactly these.
    fn resolve(&self, lb: &Evenkeel, hosts: &[u8]) {
        *self.hosts.lock().unwrap() = hosts.to_vec();
        let wanted = Vec::from_iter(hosts.iter().map(|&host| self.server(host)));
        eventually_eq("the servers", wanted, || {
            let pool = lb.pool("back");
            let servers = pool["servers"].as_array().unwrap().iter();
            servers
                .map(|it| it["name"].as_str().unwrap().to_owned())
                .collect()
        });
    }
}

fn asking(nameserver: &UdpServer, protocol: &str, refresh: &str) -> Setup {
    let setup = Setup::new(protocol).top(&format!("dns.nameservers = '{nameserver}'"));
    setup.top(&format!("dns.refresh = '{refresh}'"))
}

#[test]
fn three_of_nine_addresses_in_rotation_all_get_traffic() {
    let (port, turn) = (free_port(), AtomicU8::new(0));
    let start = |host| HttpServer::start_at("up", ([127, 0, 0, host], port).into(), None);
    let servers = Vec::from_iter((2..11).map(start));
    let dns = nameserver(move |kind| {
        let first = 2 + turn.fetch_add(u8::from(kind == A), Relaxed) % 3 * 3;
        Some(a_records(kind, &[first, first + 1, first + 2]))
    });
    let setup = asking(&dns, "http", "120ms").server(format!("web.test:{port}"));
    let check = "check = { path = '/healthz', interval = '200ms', timeout = '10s' }";
    let (_lb, front) = setup.pool(check).start();
    eventually("every server has had a request", || {
        assert_eq!(get(front, "/").status, 200);
        servers.iter().all(|server| server.request_count() > 0)
    });
}

#[test]
fn a_drain_outlasts_an_absence_unless_a_probe_fails_meanwhile() {
    let name = Name::new(&[2, 3]);
    let [two, _three] = [2, 3].map(|host| name.start(host));
    let (lb, front) = name.setup("http").pool(QUICK_HTTP_CHECK).start();
    name.resolve(&lb, &[3]);
    lb.cli(&["drain", "back", &name.server(2)]).success();
    lb.upgrade();
    name.resolve(&lb, &[2, 3]);
    assert_eq!(lb.server("back", name.server(2))["drained"], true);
    assert!((0..4).all(|_| get(front, "/").text() == "3"));

    name.resolve(&lb, &[3]);
    two.set_healthy(false);
    lb.wait_for_log("server unhealthy");
    name.resolve(&lb, &[2, 3]);
    let returned = lb.server("back", name.server(2));
    assert_eq!(returned["health"], "unhealthy");
    assert_eq!(returned["drained"], false);
}

#[test]
fn after_the_hold_an_address_is_forgotten() {
    let name = Name::new(&[2, 3]);
    let (lb, _) = name.setup("tcp").top("dns.hold = '200ms'").start();
    lb.cli(&["drain", "back", &name.server(2)]).success();
    name.resolve(&lb, &[3]);
    let path = format!("/api/v1/pools/back/servers/{}", name.server(2));
    eventually_eq("its status", 404, || lb.get(&path).status);
    name.resolve(&lb, &[2, 3]);
    assert_eq!(lb.server("back", name.server(2))["drained"], false);
}

#[test]
fn a_udp_session_stays_with_an_absent_address() {
    let name = Name::new(&[2]);
    let _servers = [2, 3].map(|host| UdpServer::named_at(&host.to_string(), name.address(host)));
    let (lb, front) = name.setup("udp").top("drain_timeout = '5m'").start();
    let client = UdpClient::connect(front);
    assert_eq!(client.ask("?"), "2");
    name.resolve(&lb, &[3]);
    assert_eq!(UdpClient::connect(front).ask("?"), "3");
    assert_eq!(client.ask("?"), "2");
}

#[test]
fn a_name_that_has_only_failed_leaves_the_process_unready() {
    let name = Name::new(&[]);
    let _server = name.start(2);
    let setup = name.setup("http");
    let lb = setup.launch().start_alive();
    lb.wait_for_log("does not resolve");
    // The process has looked at its readiness by the time that it has run a command.
    lb.cli(&["reload"]).success();
    assert_eq!(lb.get("/readyz").status, 503);
    lb.upgrade();
    lb.cli(&["reload"]).success();
    assert_eq!(lb.get("/readyz").status, 503);
    name.resolve(&lb, &[2]);
    lb.wait_until_ready();
    assert_eq!(get(setup.front, "/").text(), "2");
}

#[test]
fn a_server_that_a_failing_name_replaces_stays_in_use() {
    let (name, old) = (Name::new(&[]), TcpServer::named("old"));
    let setup = asking(&name.nameserver, "tcp", "10ms").top("drain_timeout = '0s'");
    let (lb, front) = setup.server(&old).start();
    let mut open = established(front, Some("old"));
    lb.reload(&setup.server("web.test:80").text());
    assert_eq!(name_behind(front), "old");
    assert_echoes(&mut open);
}

#[test]
fn new_srv_weights_leave_an_operators_weight_alone() {
    let servers = ["a", "b"].map(TcpServer::named);
    let (ports, weight) = (
        servers.each_ref().map(|it| it.address.port()),
        Arc::new(AtomicU8::new(5)),
    );
    let given = weight.clone();
    let dns = nameserver(move |kind| {
        let record = |port: u16| {
            let head = [0, 0, 0, given.load(Relaxed)];
            [&head[..], &port.to_be_bytes(), b"\x04host\x04test\0"].concat()
        };
        Some(if kind == SRV {
            ports.map(record).into()
        } else {
            a_records(kind, &[1])
        })
    });
    let (lb, front) = asking(&dns, "tcp", "10ms")
        .server("srv://_a._tcp.test")
        .start();
    let [a, b] = servers.each_ref().map(|it| format!("_a._tcp.test@{it}"));
    lb.cli(&["weight", "back", &a, "0"]).success();
    weight.store(7, Relaxed);
    eventually("the new weight", || lb.server("back", &b)["weight"] == 7);
    assert!((0..6).all(|_| name_behind(front) == "b"));
}
