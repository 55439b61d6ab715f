//! A server that a reload replaces stays in use until another can take over.

use crate::support::*;

/// As [`QUICK_HTTP_CHECK`], but a new server is `detecting` for longer than any test.
const ENDLESS: &str = "check = { path = '/healthz', interval = '1s', timeout = '10s', healthy_threshold = 100, unhealthy_threshold = 1 }";

#[test]
fn beside_a_dead_server_it_serves_and_can_be_drained_and_removed() {
    let [old, new] = ["old", "new"].map(HttpServer::start);
    let dead = free_address();
    let setup = Setup::new("http").pool(QUICK_HTTP_CHECK).server(dead);
    let (lb, front) = setup.server(&old).start();
    lb.wait_for_health("back", &old, "healthy");
    lb.wait_for_health("back", dead, "unhealthy");
    lb.reload(&setup.server(&new).pool(ENDLESS).text());
    assert!((0..6).all(|_| get(front, "/").text() == "old"));
    lb.upgrade();
    assert_eq!(lb.server("back", &old)["health"], "healthy");

    let name = &old.to_string();
    lb.cli(&["drain", "back", name, "--wait"]).success();
    assert_eq!(lb.server("back", &old)["drained"], true);
    lb.cli(&["enable", "back", name]).success();
    assert_eq!(get(front, "/").text(), "old");
    lb.cli(&["remove", "back", name]).success();
    assert!(!lb.pool("back").to_string().contains(name));
    assert_eq!(new.request_count(), 0);
}

#[test]
fn traffic_does_not_visit_the_standby_meanwhile() {
    let [old, new, standby] = ["old", "new", "standby"].map(HttpServer::start);
    let with = |first: &HttpServer| {
        format!("servers = ['{first}', {{ address = '{standby}', priority = 1 }}]")
    };
    let setup = Setup::new("http").pool(QUICK_HTTP_CHECK);
    let (lb, front) = setup.pool(&with(&old)).start();
    lb.wait_for_health("back", &old, "healthy");
    lb.reload(&setup.pool(&with(&new)).text());
    eventually("traffic moves", || get(front, "/").text() == "new");
    assert_eq!(standby.request_count(), 0);
}

#[test]
fn it_is_probed_for_as_long_as_it_is_in_use() {
    let [a, b, new] = ["a", "b", "new"].map(HttpServer::start);
    let setup = Setup::new("http").pool(QUICK_HTTP_CHECK);
    let (lb, front) = setup.server(&a).server(&b).start();
    lb.wait_for_health("back", &a, "healthy");
    lb.wait_for_health("back", &b, "healthy");
    lb.reload(&setup.server(&new).pool(ENDLESS).text());
    a.set_healthy(false);
    lb.wait_for_health("back", &a, "unhealthy");
    assert!((0..4).all(|_| get(front, "/").text() == "b"));
}
