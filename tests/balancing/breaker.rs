//! Circuits, driven by real traffic to servers that go on passing their checks.

use super::*;

/// Stays open for the rest of a test.
const STAYS_OPEN: &str = "open_duration = '1h', recover_on_check = false";

/// Everything goes to `a` while its circuit admits it, else to `b`.
fn pair(breaker: &str) -> Farm {
    Farm::start(
        &["", ""],
        &format!("strategy = 'failover'\nbreaker = {{ {breaker} }}"),
    )
}

/// Waits for the circuit of `a` in the API, and checks the metric against it.
#[track_caller]
fn wait_for_circuit(lb: &Evenkeel, state: &str) {
    lb.wait_for_server("web", "a", "circuit", state);
    let labels = [("pool", "web"), ("server", "a"), ("state", state)];
    lb.wait_for_metric("evenkeel_server_circuit", &labels, 1.0);
    assert_eq!(lb.metric("evenkeel_server_circuit", &labels[..2]), 1.0);
}

#[track_caller]
fn assert_logged(lb: &Evenkeel, level: &str, message: &str, reason: &str) {
    let line = lb.wait_for_log(message);
    assert!(line.contains(level) && line.contains(reason), "{line}");
}

#[test]
fn failures_in_a_row_open_a_circuit_across_workers() {
    let farm = pair(&format!("consecutive_failures = 3, {STAYS_OPEN}"));
    for status in [500, 429, 404, 503, 500] {
        farm.mock("a").set_status(status);
        assert_eq!(get(farm.front, "/").status, status);
    }
    wait_for_circuit(&farm.lb, "closed");
    assert_eq!(farm.spread(10), [1, 9]);
    wait_for_circuit(&farm.lb, "open");
    assert_logged(&farm.lb, "WARN", "circuit open", "3 failures in a row");
    let server = farm.lb.server("web", "a");
    assert_eq!(server["health"], "healthy");
    assert!(
        server["reason"]
            .as_str()
            .unwrap()
            .contains("3 failures in a row"),
        "{server}"
    );
}

#[test]
fn trials_are_counted_and_close_the_circuit() {
    let farm = pair("consecutive_failures = 1, open_duration = '100ms', half_open_calls = 2");
    farm.mock("a").set_status(500);
    farm.ask();
    wait_for_circuit(&farm.lb, "half_open");
    farm.mock("a").set_status(200);
    farm.mock("a").hold();
    let trials = [farm.park(), farm.park()];
    assert_eq!(farm.spread(10), [0, 10]);
    farm.mock("a").release();
    for mut trial in trials {
        assert_eq!(trial.read_response().unwrap().text(), "a");
    }
    wait_for_circuit(&farm.lb, "closed");
    assert_logged(
        &farm.lb,
        "INFO",
        "circuit closed",
        "2 of 2 trial calls passed",
    );
    assert_eq!(farm.spread(10), [10, 0]);
}

#[test]
fn a_passing_probe_earns_one_early_trial() {
    let farm = pair("consecutive_failures = 1, open_duration = '1h'");
    farm.mock("a").set_status(500);
    farm.ask();
    wait_for_circuit(&farm.lb, "half_open");
    assert_eq!(farm.ask(), "a");
    let probes = farm.mock("a").probes().len();
    eventually("more probes pass", || {
        farm.mock("a").probes().len() > probes + 3
    });
    assert_eq!(farm.spread(10), [0, 10]);
    wait_for_circuit(&farm.lb, "open");
}

#[test]
fn a_trial_whose_client_goes_away_frees_its_slot() {
    let farm = pair("consecutive_failures = 1, half_open_calls = 1");
    farm.mock("a").set_status(500);
    farm.ask();
    wait_for_circuit(&farm.lb, "half_open");
    farm.mock("a").hold();
    let trial = farm.park();
    assert_eq!(farm.ask(), "b");
    reset(trial.reader.into_inner());
    farm.lb.wait_for_server("web", "a", "active", 0);
    farm.mock("a").set_status(200);
    farm.mock("a").release();
    assert_eq!(farm.ask(), "a");
    wait_for_circuit(&farm.lb, "closed");
}

#[test]
fn a_trial_that_hangs_reopens_the_circuit() {
    let farm = pair("consecutive_failures = 1, open_duration = '1h', half_open_timeout = '100ms'");
    farm.mock("a").set_status(500);
    farm.ask();
    wait_for_circuit(&farm.lb, "half_open");
    farm.mock("a").set_status(200);
    farm.mock("a").hold();
    let mut trial = farm.park();
    wait_for_circuit(&farm.lb, "open");
    farm.mock("a").release();
    assert_eq!(trial.read_response().unwrap().status, 200);
    assert_logged(
        &farm.lb,
        "WARN",
        "a trial call had no result in 100ms",
        "circuit open",
    );
    assert_eq!(farm.ask(), "b");
}

#[test]
fn the_failure_rate_catches_a_server_that_fails_every_other_call() {
    let farm = pair(&format!("window = {{ calls = 6 }}, {STAYS_OPEN}"));
    for status in [500, 200].repeat(3) {
        farm.mock("a").set_status(status);
        assert_eq!(farm.ask(), "a");
    }
    assert_eq!(farm.ask(), "b");
    assert_logged(&farm.lb, "WARN", "circuit open", "3 of 6 calls failed");
}

#[test]
fn the_slow_call_rate_catches_a_server_that_crawls() {
    let window = "window = { duration = '10m' }, minimum_calls = 3";
    let farm = pair(&format!(
        "{window}, slow_call_duration = '20ms', {STAYS_OPEN}"
    ));
    farm.mock("a").set_delay(ms(40));
    assert_eq!(farm.spread(5), [3, 2]);
    assert_logged(
        &farm.lb,
        "WARN",
        "circuit open",
        "3 of 3 calls took over 20ms",
    );
}

#[test]
fn the_status_lists_decide_what_counts() {
    let lists = "failure_status = ['4xx'], ignore_status = [404]";
    let farm = pair(&format!("consecutive_failures = 2, {lists}, {STAYS_OPEN}"));
    for status in [500, 500, 403, 404, 404, 403] {
        farm.mock("a").set_status(status);
        assert_eq!(farm.ask(), "a");
    }
    assert_eq!(farm.ask(), "b");
}

#[test]
fn a_timeout_is_a_failure_and_with_every_circuit_open_the_answer_is_503() {
    let pool = format!(
        "response_timeout = '50ms'\nbreaker = {{ consecutive_failures = 2, {STAYS_OPEN} }}"
    );
    let farm = Farm::start(&[""], &pool);
    farm.mock("a").hold();
    assert_eq!(
        [(); 3].map(|()| get(farm.front, "/").status),
        [504, 504, 503]
    );
}

#[test]
fn max_open_percent_keeps_part_of_the_pool_in() {
    let farm = pair(&format!(
        "consecutive_failures = 1, max_open_percent = 50, {STAYS_OPEN}"
    ));
    farm.servers
        .iter()
        .for_each(|server| server.set_status(500));
    assert_eq!(farm.spread(10), [1, 9]);
    assert_eq!(farm.lb.server("web", "b")["circuit"], "closed");
}

#[test]
fn max_open_percent_counts_only_the_usable_servers() {
    let breaker =
        format!("breaker = {{ consecutive_failures = 1, max_open_percent = 67, {STAYS_OPEN} }}");
    let farm = Farm::start(&["", "", ""], &breaker);
    farm.set_health("c", "unhealthy");
    farm.mock("a").set_status(500);
    farm.mock("b").set_status(500);
    let mut counts = farm.spread(10);
    counts.sort();
    assert_eq!(counts, [0, 1, 9]);
}

#[test]
fn an_operator_forces_disables_and_resets() {
    let farm = pair(&format!("consecutive_failures = 1, {STAYS_OPEN}"));
    farm.mock("a").set_status(500);
    for (mode, state, counts) in [
        ("forced_open", "forced_open", [0, 6]),
        ("disabled", "disabled", [6, 0]),
        ("reset", "closed", [1, 5]),
    ] {
        farm.lb.cli(&["circuit", "web", "a", mode]).success();
        wait_for_circuit(&farm.lb, state);
        assert_eq!(farm.spread(6), counts, "{mode}");
    }
}

#[test]
fn an_open_circuit_outlasts_a_reload_and_an_upgrade() {
    let farm = pair(&format!("consecutive_failures = 1, {STAYS_OPEN}"));
    farm.mock("a").set_status(500);
    assert_eq!(farm.spread(2), [1, 1]);
    farm.lb.cli(&["reload"]).success();
    assert_eq!(farm.spread(6), [0, 6]);
    farm.lb.upgrade();
    assert_eq!(farm.spread(6), [0, 6]);
    wait_for_circuit(&farm.lb, "open");
}

#[test]
fn debug_headers_name_the_server_and_its_state() {
    let farm = pair("consecutive_failures = 1");
    let headers = || {
        let answer = get(farm.front, "/");
        ["Server", "Strategy", "Health", "Circuit"].map(|name| {
            answer
                .header(&format!("X-Evenkeel-{name}"))
                .unwrap_or("none")
                .to_owned()
        })
    };
    assert_eq!(headers(), ["a", "failover", "healthy", "closed"]);
    farm.mock("a").set_status(500);
    farm.ask();
    farm.mock("a").set_status(200);
    wait_for_circuit(&farm.lb, "half_open");
    assert_eq!(headers(), ["a", "failover", "healthy", "half_open"]);
}

#[test]
fn refused_tcp_connections_open_a_circuit_unseen_by_clients() {
    let servers = ["a", "b"].map(TcpServer::named);
    let pool =
        "strategy = 'failover'\nbreaker = { consecutive_failures = 2, open_duration = '1h' }";
    let (lb, front) = start_tcp(&servers, &["", ""], pool);
    servers[0].stop();
    for _ in 0..6 {
        assert_eq!(reached_from(1, front), "b");
    }
    wait_for_circuit(&lb, "open");
    assert_logged(&lb, "WARN", "circuit open", "2 failures in a row");
    lb.wait_for_metric("evenkeel_server_errors_total", &[("server", "a")], 2.0);
}

#[test]
fn a_tcp_trial_is_judged_at_connect() {
    let servers = ["a", "b"].map(TcpServer::named);
    let breaker = "consecutive_failures = 1, open_duration = '100ms', half_open_calls = 1";
    let (lb, front) = start_tcp(
        &servers,
        &["", ""],
        &format!("strategy = 'failover'\nbreaker = {{ {breaker} }}"),
    );
    servers[0].stop();
    assert_eq!(reached_from(1, front), "b");
    servers[0].restart();
    wait_for_circuit(&lb, "half_open");
    let mut trial = connect(front);
    assert_eq!(read_name(&mut trial).unwrap(), "a");
    wait_for_circuit(&lb, "closed");
    assert_logged(&lb, "INFO", "circuit closed", "1 of 1 trial calls passed");
    assert_echoes(&mut trial);
}
