//! The files in `conf/monitoring`, against the real Prometheus.

use std::fs;

use serde_json::Value;

use super::*;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/conf/monitoring");

#[test]
#[ignore = "run by make test-system"]
fn promtool_accepts_the_metrics() {
    let lb = metrics::busy_site().lb;
    lb.write("scrape", lb.get("/metrics").text());
    let mut check = command(&["sh", "-c", "promtool check metrics < scrape"]);
    run_command(check.current_dir(lb.path(""))).success();
}

#[test]
#[ignore = "run by make test-system"]
fn the_alerts_pass_their_tests_and_use_metrics_that_exist() {
    run(&[
        "promtool",
        "check",
        "config",
        &format!("{FOLDER}/prometheus.yml"),
    ])
    .success();
    run(&[
        "promtool",
        "test",
        "rules",
        &format!("{FOLDER}/alerts.test.yml"),
    ])
    .success();
    let metrics = metrics::busy_site().lb.metrics();
    let rules = read_text(format!("{FOLDER}/alerts.yml"));
    for name in regex::Regex::new(r"evenkeel_\w+")
        .unwrap()
        .find_iter(&rules)
    {
        assert!(metrics.get(name.as_str(), &[]).is_some(), "{name:?}");
    }
}

#[test]
#[ignore = "run by make test-system"]
fn every_query_of_the_dashboard_finds_data() {
    let (dir, web) = (temp_dir(), free_address());
    let [front, admin] = [free_address(), free_address()].map(|address| address.to_string());
    let _demo = Daemon::start(&[BINARY, "demo", "--listen", &front, "--admin", &admin]);
    // The demo has no certificate, split, limit or queue.
    let (with_tls, crowded) = (metrics::busy_site(), Crowded::start());
    let config = read_text(format!("{FOLDER}/prometheus.yml"))
        .replace("15s", "1s")
        .replace("alerts.yml", &format!("{FOLDER}/alerts.yml"))
        .replace(
            "127.0.0.1:9190",
            &format!(
                "{admin}\", \"{}\", \"{}",
                with_tls.lb.admin, crowded.lb.admin
            ),
        );
    fs::write(dir.path().join("prometheus.yml"), config).unwrap();
    let listen = format!("--web.listen-address={web}");
    let words = [
        "prometheus",
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        &listen,
    ];
    let _prometheus = Daemon::spawn(command(&words).current_dir(dir.path()));
    eventually("Prometheus is ready", || {
        try_get(web, "/-/ready").is_ok_and(|answer| answer.status == 200)
    });

    // Their waits end over several scrapes, which a rate needs.
    let _clients = [(); 4].map(|()| crowded.fill());

    let dashboard = read_text(format!("{FOLDER}/grafana-dashboard.json"));
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries: Vec<_> = targets
        .map(|target| target["expr"].as_str().unwrap())
        .collect();
    assert!(queries.len() > 10);
    for query in queries {
        let instance = if ["certificate", "queue_", "limit", "split"]
            .iter()
            .any(|word| query.contains(word))
        {
            ".*"
        } else {
            &admin
        };
        let query = query
            .replace("$instance", instance)
            .replace("$pool", ".*")
            .replace("$__rate_interval", "1m");
        let encoded: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        eventually(&query, || {
            let answer = get(web, &format!("/api/v1/query?query={encoded}")).json();
            assert_eq!(answer["status"], "success", "{query}: {answer}");
            let mut series = answer["data"]["result"].as_array().unwrap().iter();
            series.any(|it| it["value"][1].as_str().is_some_and(|value| value != "NaN"))
        });
    }
}
