//! Each way in which a pool can refuse everyone: real scrapes, held against the shipped alert rules.

use std::io::Read;

use serde_json::{Value, json};

use super::*;

const RULES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/conf/monitoring/alerts.yml");
const POOL_DOWN: &str = "EvenkeelPoolDown";
const UNREACHABLE: &str = "EvenkeelPoolUnreachable";

/// Takes the time of `traffic` for one minute, repeats it for ten, and checks which critical
/// alerts are firing then.
#[track_caller]
fn assert_critical(lb: &Evenkeel, traffic: impl FnOnce(), wanted: &[&str]) {
    let before = lb.metrics().0;
    traffic();
    let series = |mut sample: Sample| {
        let same = |old: &&Sample| old.name == sample.name && old.labels == sample.labels;
        let growth = match sample.name.ends_with("_total") {
            true => sample.value - before.iter().find(same).map_or(0.0, |old| old.value),
            false => 0.0,
        };
        sample.labels.extend([
            ("job".into(), "edge".into()),
            ("instance".into(), "lb".into()),
        ]);
        let labels = sample
            .labels
            .iter()
            .map(|(key, value)| format!("{key}={value:?}"));
        json!({
            "series": format!("{}{{{}}}", sample.name, Vec::from_iter(labels).join(",")),
            "values": format!("{}+{growth}x10", sample.value),
        })
    };
    let firing = |name| json!({ "labels": format!("{{alertname={name:?}}}"), "value": 1 });
    // JSON is also YAML.
    let test = json!({
        "rule_files": [RULES],
        "tests": [{
            "interval": "1m",
            "input_series": Value::from_iter(lb.metrics().0.into_iter().map(series)),
            "promql_expr_test": [{
                "expr": "count by (alertname) (ALERTS{severity='critical', alertstate='firing'})",
                "eval_time": "10m",
                "exp_samples": Value::from_iter(wanted.iter().map(firing)),
            }],
        }],
    });
    lb.write("scrape.test.yml", test.to_string());
    let mut promtool = command(&["promtool", "test", "rules"]);
    run_command(promtool.arg(lb.path("scrape.test.yml"))).success();
}

/// Ten requests, each of which must get this status.
fn requests(lb: &Evenkeel, front: SocketAddr, status: u16) {
    let before = lb.metric("evenkeel_http_requests_total", &[]);
    (0..10).for_each(|_| assert_eq!(get(front, "/").status, status));
    lb.wait_for_metric("evenkeel_http_requests_total", &[], before + 10.0);
}

/// The alert must not depend on traffic, so the refused request comes before the first scrape.
#[track_caller]
fn assert_pool_down(lb: &Evenkeel, front: SocketAddr) {
    requests(lb, front, 503);
    assert_critical(lb, || {}, &[POOL_DOWN]);
}

/// A listener and its pool `web`, whose table holds `keys`.
fn start(protocol: &str, server: impl std::fmt::Display, keys: &str) -> (Evenkeel, SocketAddr) {
    let (front, nameserver) = (free_address(), free_address());
    let lb = Evenkeel::start_alive(&format!(
        "workers = 1
        dns.nameservers = ['{nameserver}']
        listeners.front = {{ protocol = '{protocol}', address = '{front}', pool = 'web' }}
        [pools.web]
        servers = [{{ name = 'a', address = '{server}' }}]
        {keys}"
    ));
    (lb, front)
}

#[test]
#[ignore = "run by make test-system"]
fn nothing_is_critical_while_one_server_serves_or_the_pool_is_unused() {
    let Site {
        lb,
        front,
        config,
        a: _a,
        b: _b,
    } = Site::start();
    lb.reload(&format!(
        "{config}\n[pools.spare]\nservers = ['{}']",
        free_address()
    ));
    lb.cli(&["drain", "web", "a"]).success();
    assert_eq!(
        lb.metric("evenkeel_pool_usable_servers", &[("pool", "spare")]),
        0.0
    );
    assert_critical(&lb, || requests(&lb, front, 200), &[]);
}

#[test]
#[ignore = "run by make test-system"]
fn operators_take_every_server_out() {
    for (verb, value) in [
        ("drain", None),
        ("weight", Some("0")),
        ("circuit", Some("forced_open")),
        ("remove", None),
    ] {
        let site = Site::start();
        for server in ["a", "b"] {
            let words = Vec::from_iter([verb, "web", server].into_iter().chain(value));
            site.lb.cli(&words).success();
        }
        assert_pool_down(&site.lb, site.front);
    }
}

#[test]
#[ignore = "run by make test-system"]
fn every_server_is_unhealthy() {
    let (lb, front) = start(
        "http",
        free_address(),
        "fail_open = false\ncheck.interval = '20ms'",
    );
    lb.wait_for_health("web", "a", "unhealthy");
    assert_pool_down(&lb, front);

    let (lb, _) = start("http", free_address(), "check.interval = '20ms'");
    lb.wait_for_health("web", "a", "unhealthy");
    assert_critical(&lb, || {}, &["EvenkeelPoolFailingOpen"]);
}

#[test]
#[ignore = "run by make test-system"]
fn no_server_leaves_detecting() {
    let (lb, front) = start("http", free_address(), "check.interval = '5m'");
    assert_pool_down(&lb, front);
}

#[test]
#[ignore = "run by make test-system"]
fn no_name_resolves() {
    let (lb, front) = start("http", "app.test.:80", "");
    assert_pool_down(&lb, front);
}

#[test]
#[ignore = "run by make test-system"]
fn failures_open_every_circuit() {
    let keys = "check.type = 'none'
        breaker = { consecutive_failures = 10, open_duration = '5m', max_open_percent = 100 }";
    let (lb, front) = start("http", free_address(), keys);
    eventually("the circuit opens", || get(front, "/").status == 503);
    lb.wait_for_metric("evenkeel_listener_connections", &[], 0.0);
    assert_pool_down(&lb, front);
}

#[test]
#[ignore = "run by make test-system"]
fn every_server_is_full() {
    let server = HttpServer::start("a");
    let (lb, front) = start("http", &server, "check.type = 'none'\nmax_connections = 1");
    server.hold();
    let mut client = Conn::open(front);
    client.send(request_bytes("GET", "/", &[], b""));
    server.wait_for_requests(1);
    assert_pool_down(&lb, front);
}

#[test]
#[ignore = "run by make test-system"]
fn usable_servers_fail_every_request() {
    let server = HttpServer::start("a");
    server.set_status(500);
    let (lb, front) = start("http", &server, "check.type = 'none'");
    assert_critical(
        &lb,
        || requests(&lb, front, 500),
        &["EvenkeelHighErrorRate"],
    );
    let (lb, front) = start("http", free_address(), "check.type = 'none'");
    assert_critical(
        &lb,
        || requests(&lb, front, 502),
        &["EvenkeelHighErrorRate", UNREACHABLE],
    );
}

#[test]
#[ignore = "run by make test-system"]
fn usable_servers_refuse_every_connection_or_datagram() {
    let ten_times = |lb: &Evenkeel, counter, call: &dyn Fn()| {
        for count in 1..=10 {
            call();
            lb.wait_for_metric(counter, &[], count.into());
        }
    };
    let (lb, front) = start("tcp", free_address(), "check.type = 'none'");
    let connect = || drop(try_connect(front).and_then(|mut stream| stream.read(&mut [0])));
    let traffic = || ten_times(&lb, "evenkeel_listener_rejected_total", &connect);
    assert_critical(&lb, traffic, &["EvenkeelConnectionsFailing", UNREACHABLE]);

    let (lb, front) = start("udp", free_address(), "check.type = 'none'");
    let send = || UdpClient::connect(front).send("hello");
    let traffic = || ten_times(&lb, "evenkeel_server_errors_total", &send);
    assert_critical(&lb, traffic, &[UNREACHABLE]);
}

#[test]
#[ignore = "run by make test-system"]
fn two_servers_claim_to_be_the_primary() {
    let (lb, _servers) = two_primaries();
    assert_critical(&lb, || {}, &[POOL_DOWN, "EvenkeelSeveralPrimaries"]);
}
