//! What a scrape reports.

use std::collections::BTreeSet;

use aws_lc_rs::digest::{SHA256, digest};

use super::*;

/// Shows every family, with an awkward name in the labels.
pub fn busy_site() -> Site {
    let site = Site::start();
    site.lb
        .write("web.pem", Cert::self_signed(&["web.example.test"]).bundle());
    let directory = store_acme_certificate(&site.lb, "acme.test");
    site.lb.write("authority.pem", Ca::new("authority").pem);
    site.lb.reload(&format!(
        "{}
        [acme]
        accept_terms = true
        storage = 'acme'
        directory = '{directory}'
        ca = 'authority.pem'
        [listeners.'{ODD_NAME}']
        protocol = 'https'
        address = '{}'
        pool = '{ODD_NAME}'
        tls.certificates = {{ chain = 'web.pem' }}
        tls.acme = ['acme.test']
        rate_limit.rate = 1
        compress = true
        http3 = true
        routes.split = {{ '{ODD_NAME}' = 1 }}
        [pools.'{ODD_NAME}']
        servers = {{ name = '{ODD_NAME}', address = '{}' }}
        check.type = 'none'
        max_connections = 1
        queue = {{}}
        [pools.with-role]
        servers = '{}'
        check = {{ type = 'redis', role = 'primary' }}",
        site.config,
        free_address(),
        site.a,
        free_address(),
    ));
    site.b.set_status(500);
    let mut client = Conn::open(site.front);
    (0..4).for_each(|_| drop(client.get("/")));
    drop(client);
    site.lb
        .wait_for_metric("evenkeel_http_requests_total", &[], 4.0);
    site.lb
        .wait_for_metric("evenkeel_listener_connections", &[], 0.0);
    site
}

/// Gives the authority's URL. The certificate is not due, so nothing calls it.
fn store_acme_certificate(lb: &Evenkeel, name: &str) -> String {
    let directory = format!("https://127.0.0.1:{}/dir", free_address().port());
    let hash = hex::encode(&digest(&SHA256, directory.as_bytes()).as_ref()[..4]);
    let folder = format!("acme/127.0.0.1-{hash}/names/{name}");
    std::fs::create_dir_all(lb.path(&folder)).unwrap();
    let pem = Cert::self_signed(&[name]).bundle();
    lb.write(&format!("{folder}/certificate.pem"), pem);
    directory
}

#[test]
fn the_figures_follow_the_traffic_and_the_states() {
    let site = busy_site();
    site.change("PATCH", "b", r#"{"weight": 4, "circuit": "forced_open"}"#);
    let metrics = site.lb.metrics();
    let (a, b, front) = (("server", "a"), ("server", "b"), ("listener", "front"));
    for (name, labels, wanted) in [
        (
            "http_requests_total",
            &[front, ("pool", "web"), ("code", "500")][..],
            2.0,
        ),
        ("http_request_duration_seconds_count", &[front], 4.0),
        ("listener_accepted_total", &[front], 1.0),
        (
            "listener_rejected_total",
            &[front, ("reason", "denied")],
            0.0,
        ),
        ("server_selected_total", &[a], 2.0),
        ("server_errors_total", &[b], 0.0),
        ("server_responses_total", &[a, ("class", "2xx")], 2.0),
        ("server_responses_total", &[b, ("class", "5xx")], 2.0),
        ("server_response_seconds_count", &[b], 2.0),
        ("server_response_seconds_count", &[("pool", ODD_NAME)], 0.0),
        ("server_drained", &[a], 0.0),
        ("pool_usable_servers", &[("pool", "web")], 1.0),
        ("pool_listeners", &[("pool", "web")], 1.0),
        ("server_weight", &[b], 4.0),
        (
            "server_weight",
            &[("pool", ODD_NAME), ("server", ODD_NAME)],
            10.0,
        ),
        ("check_duration_seconds_count", &[("pool", ODD_NAME)], 0.0),
        ("server_health", &[a], 1.0),
        ("server_health", &[a, ("state", "healthy")], 1.0),
        ("server_health_changes_total", &[a], 1.0),
        ("server_circuit", &[b, ("state", "forced_open")], 1.0),
        ("server_circuit", &[b, ("state", "closed")], 0.0),
        ("config_reloads_total", &[("result", "ok")], 1.0),
        ("kernel_rules_in_sync", &[], 1.0),
        ("config_last_reload_successful", &[], 1.0),
    ] {
        let found = metrics.get(&format!("evenkeel_{name}"), labels);
        assert_eq!(found, Some(wanted), "{name} {labels:?}");
    }
    assert_eq!(
        metrics.get("evenkeel_server_circuit", &[("pool", ODD_NAME)]),
        None
    );
    let pools = site.lb.get("/api/v1/status").json()["pools"].clone();
    assert_eq!(pools[1]["responses_5xx"], 2, "{pools}");
    let never_sent = [a, ("class", "5xx")];
    assert_eq!(
        metrics.get("evenkeel_server_responses_total", &never_sent),
        None
    );

    let value = |name| metrics.get(name, &[]).expect(name);
    let now = jiff::Timestamp::now().as_second() as f64;
    assert!((now - 600.0..=now + 1.0).contains(&value("process_start_time_seconds")));
    assert!(value("evenkeel_certificate_expiry_timestamp_seconds") > now);
    assert!((5.0..value("process_max_fds")).contains(&value("process_open_fds")));
    assert!((1e6..1e9).contains(&value("process_resident_memory_bytes")));
    assert_eq!(
        value("evenkeel_check_duration_seconds_count"),
        value("evenkeel_server_checks_total")
    );
}

#[test]
fn a_server_that_refuses_counts_in_the_metrics_and_the_totals() {
    let lb = Evenkeel::start(&unchecked_pool(1));
    let status = || lb.get("/api/v1/status").json();
    let front = status()["listeners"][0]["addresses"][0].clone();
    get(front.as_str().unwrap().parse().unwrap(), "/");
    eventually("it is counted", || {
        status()["listeners"][0]["requests_5xx"] == 1
    });
    assert_eq!(status()["pools"][0]["errors"], 1);
    assert_eq!(lb.metric("evenkeel_server_errors_total", &[]), 1.0);
}

#[test]
fn a_pool_that_is_drained_or_empty_has_no_usable_server() {
    let lb = Evenkeel::start(&unchecked_pool(1));
    let value = |name| lb.metrics().get(name, &[("pool", "web")]);
    assert_eq!(value("evenkeel_pool_usable_servers"), Some(1.0));
    lb.cli(&["drain", "web", "s0"]).success();
    assert_eq!(value("evenkeel_server_drained"), Some(1.0));
    assert_eq!(value("evenkeel_pool_usable_servers"), Some(0.0));
    lb.cli(&["remove", "web", "s0"]).success();
    assert_eq!(value("evenkeel_pool_usable_servers"), Some(0.0));
}

#[test]
fn a_histogram_adds_up() {
    let site = Site::start();
    site.a.set_delay(ms(110));
    site.b.set_delay(ms(110));
    (0..2).for_each(|_| drop(get(site.front, "/")));
    let (name, web) = ("evenkeel_http_request_duration_seconds", ("pool", "web"));
    site.lb
        .wait_for_metric(&format!("{name}_count"), &[web], 2.0);
    let metrics = site.lb.metrics();
    let bucket = |bound| {
        metrics
            .get(&format!("{name}_bucket"), &[web, ("le", bound)])
            .unwrap()
    };
    assert_eq!(
        ["0.0005", "0.1", "60", "+Inf"].map(bucket),
        [0.0, 0.0, 2.0, 2.0]
    );
    assert!((0.2..60.0).contains(&metrics.get(&format!("{name}_sum"), &[web]).unwrap()));
    let of_a = metrics.get("evenkeel_server_response_seconds_sum", &[("server", "a")]);
    assert!((0.1..60.0).contains(&of_a.unwrap()));
}

#[test]
fn what_is_no_longer_configured_is_no_longer_exported() {
    let site = busy_site();
    assert!(site.lb.get("/metrics").text().contains("onerror"));
    site.lb.reload(&site.config);
    site.change("DELETE", "b", "");
    let text = site.lb.get("/metrics").text();
    assert!(
        !text.contains("onerror") && !text.contains(r#"server="b""#),
        "{text}"
    );
}

#[test]
fn a_large_pool_has_each_series_once_and_each_family_in_one_piece() {
    let text = Evenkeel::start(&unchecked_pool(700)).get("/metrics").text();
    let (mut family, mut seen) = ("none yet", BTreeSet::new());
    for line in text.lines() {
        match line.strip_prefix("# HELP ") {
            Some(help) => family = help.split(' ').next().unwrap(),
            None => assert!(
                line.trim_start_matches("# TYPE ").starts_with(family),
                "{line}"
            ),
        }
        assert!(
            seen.insert(line.rsplit_once(' ').unwrap().0),
            "twice: {line}"
        );
    }
    let per_server = seen
        .iter()
        .filter(|series| series.starts_with("evenkeel_server_"));
    assert_eq!(per_server.count(), 700 * 14);
}

#[test]
fn the_manual_lists_exactly_the_families_exported() {
    let text = busy_site().lb.get("/metrics").text();
    let types = text.lines().filter_map(|line| line.strip_prefix("# TYPE "));
    let exported: BTreeSet<_> = types.filter_map(|line| line.split_once(' ')).collect();
    let rows = include_str!("../../docs/metrics.md")
        .lines()
        .filter_map(|line| {
            let (name, rest) = line.strip_prefix("| `")?.split_once("` | ")?;
            name.contains('_')
                .then_some((name, rest.split(' ').next()?))
        });
    assert_eq!(exported, rows.collect());
}
