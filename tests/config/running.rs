//! Warnings of a running process reach its log, and the terminal of whoever reloads it.

use crate::support::*;

const ONLY_BY_NAME: &str = "routes = [{ host = '_', pool = 'back' }]";

#[test]
fn run_prints_a_warning_in_full_and_serves() {
    let setup = Setup::new("http").server(free_address());
    let (lb, _) = setup.listener(ONLY_BY_NAME).start();
    lb.wait_for_log("= help: remove `host`");
    lb.reload(&setup.listener(ONLY_BY_NAME).text());
    lb.wait_for_log("configuration reloaded");
    let log = lb.log();
    let mut warnings = log.lines().filter(|line| line.contains("warning: "));
    let first = warnings.next().unwrap();
    assert!(
        first.starts_with("warning: listeners.front.routes[0].host: "),
        "{log}"
    );
    assert_eq!(warnings.next(), None);
}

#[test]
fn a_json_log_stays_json() {
    let setup = Setup::new("http")
        .server(free_address())
        .top("log.format = 'json'");
    let (lb, _) = setup.listener(ONLY_BY_NAME).start();
    lb.wait_for_log("remove `host`");
    for line in lb.log().lines() {
        serde_json::from_str::<serde_json::Value>(line).expect(line);
    }
}

#[test]
fn reload_prints_the_warnings_that_hold_now() {
    let setup = Setup::new("http").server(free_address());
    let (lb, _) = setup.start();
    for _ in 0..2 {
        let output = lb.try_reload(&setup.listener(ONLY_BY_NAME).text());
        let stderr = &output.stderr;
        assert!(
            stderr.starts_with("warning: ") && stderr.contains(".toml:"),
            "{stderr}"
        );
        assert!(stderr.contains("remove `host`"), "{stderr}");
        output.success();
    }
    lb.wait_for_log("remove `host`");
    assert_eq!(lb.try_reload(&setup.text()).stderr, "");
}
