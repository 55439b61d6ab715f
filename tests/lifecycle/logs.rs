//! The event log across reloads.

use serde_json::Value;

use crate::support::*;

#[test]
fn a_reload_changes_its_format_and_level() {
    let server = free_address();
    let setup = Setup::new("tcp").server(server);
    let (lb, _) = setup.start();
    let setup = setup.top("log = { format = 'json', level = 'warn' }");
    lb.reload(&setup.pool("check = { interval = '20ms' }").text());
    let event: Value = serde_json::from_str(&lb.wait_for_log("server unhealthy")).unwrap();
    assert_eq!(event["level"], "WARN");
    assert_eq!(event["server"], server.to_string());
    assert!(!lb.log().contains("configuration reloaded"));
}

#[test]
fn a_pool_that_a_reload_adds_says_how_long_it_refuses_traffic() {
    let setup = Setup::new("tcp").server(free_address());
    let (lb, _) = setup.start();
    let added = format!(
        "[pools.added]\nservers = '{}'\ncheck.type = 'tcp'",
        free_address()
    );
    lb.reload(&(setup.text() + &added));
    assert!(
        lb.wait_for_log("refusing traffic for 15s")
            .contains("added")
    );
}

#[test]
fn a_start_logs_one_line_for_a_pool_and_later_changes_one_for_a_server() {
    let up = [(); 8].map(|()| HttpServer::start("up"));
    let setup = Setup::new("http").pool(
        "check = { type = 'http', path = '/healthz', initial = 'first_probe', interval = '50ms', timeout = '10s' }",
    );
    let setup = up.iter().fold(setup, |setup, at| setup.server(at));
    let setup = (0..8).fold(setup, |setup, _| setup.server(free_address()));
    let (lb, _) = setup.start();
    let line = lb.wait_for_log("pool started");
    assert!(
        line.ends_with("pool=back servers=16 usable=8 unhealthy=8"),
        "{line}"
    );
    let count = |text| lb.log().matches(text).count();
    assert_eq!((count("server healthy"), count("server unhealthy")), (0, 3));
    up[0].set_healthy(false);
    lb.wait_for_log(&format!("server unhealthy pool=back server={}", up[0]));
}
