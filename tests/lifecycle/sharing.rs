//! Pools that list one server share its probes, and a renamed pool keeps its state.

use crate::{established, name_behind, support::*};

/// A new server is `detecting` for a second.
const CHECK: &str = "check = { type = 'tcp', interval = '100ms', timeout = '100ms', healthy_threshold = 10, unhealthy_threshold = 100 }";

fn renamed(setup: &Setup) -> String {
    let text = setup.text().replace("\"back\"", "\"other\"");
    text.replace("pools.back", "pools.other")
}

#[test]
fn a_renamed_pool_refuses_nothing_and_keeps_its_drains_and_connections() {
    let [a, drained] = ["a", "drained"].map(TcpServer::named);
    let setup = Setup::new("tcp").top("drain_timeout = '0s'").pool(CHECK);
    let setup = setup.server(&a).server(&drained);
    let (lb, front) = setup.start();
    lb.wait_for_health("back", &a, "healthy");
    lb.cli(&["drain", "back", &drained.to_string()]).success();
    let mut open = established(front, Some("a"));
    lb.reload(&renamed(&setup));
    assert!((0..4).all(|_| name_behind(front) == "a"));
    assert_echoes(&mut open);

    // The connection is still its server's, so it ends when that is removed.
    lb.cli(&["remove", "other", &a.to_string()]).success();
    assert!(is_closed(&mut open));
    lb.cli(&["enable", "other", &drained.to_string()]).success();
    lb.wait_for_health("other", &drained, "healthy");
    lb.rewrite(&setup.text());
    lb.upgrade();
    assert_eq!(lb.pool("back")["servers"].as_array().unwrap().len(), 1);
    assert_eq!(lb.server("back", &drained)["health"], "healthy");
}

#[test]
fn two_pools_share_one_probe_and_either_may_go() {
    let server = HttpServer::start("a");
    let setup = Setup::new("http").pool(QUICK_HTTP_CHECK).server(&server);
    let (lb, _) = setup.start();
    let routed = setup.listener("routes = [{ path = '/also', pool = 'also' }]");
    let also = format!("[pools.also]\nservers = ['{server}']\n{QUICK_HTTP_CHECK}");
    lb.reload(&(routed.text() + &also));
    assert_eq!(get(setup.front, "/also").status, 200);

    // With probes of its own, each pool would count half of those that the server sees.
    let passes = |pool| {
        lb.metric(
            "evenkeel_server_checks_total",
            &[("pool", pool), ("result", "pass")],
        )
    };
    let (before, seen) = ([passes("also"), passes("back")], server.probes().len());
    eventually("more probes", || server.probes().len() >= seen + 20);
    assert!(passes("also") - before[0] >= 18.0 && passes("back") - before[1] >= 18.0);

    lb.reload(&setup.text());
    server.set_healthy(false);
    lb.wait_for_health("back", &server, "unhealthy");
}
