//! `stop_delay`: not ready, but still serving.

use std::time::Instant;

use crate::{established, support::*, wait_until_refused};

#[test]
fn during_the_delay_it_is_not_ready_but_serves_probes_and_takes_commands() {
    let [a, b] = ["a", "b"].map(HttpServer::start);
    let setup = Setup::new("http").server(&a).server(&b);
    let setup = setup.top("stop_delay = '1h'").top("drain_timeout = '1h'");
    let setup = setup.pool("strategy = 'failover'");
    let setup = setup.pool(QUICK_HTTP_CHECK);
    let (lb, front) = setup.start();
    lb.wait_for_health("back", &a, "healthy");
    lb.wait_for_health("back", &b, "healthy");
    lb.signal(Signal::TERM);
    eventually_eq("not ready", 503, || lb.get("/readyz").status);
    assert_eq!(get(front, "/").text(), "a");
    a.hold();
    let mut open = Conn::open(front);
    open.send(request_bytes("GET", "/", &[], b""));
    a.wait_for_requests(2);

    a.set_healthy(false);
    lb.wait_for_health("back", &a, "unhealthy");
    lb.reload(&setup.pool("retries = 1").text());
    assert_eq!(get(front, "/").text(), "b");
    assert_eq!(lb.get("/readyz").status, 503);
    assert_eq!(lb.get("/healthz").status, 200);
    // A successor would outlive the stop.
    assert!(lb.cli(&["upgrade"]).exits(1).stderr.contains("stopping"));

    lb.signal(Signal::TERM);
    lb.wait_for_log("stopping at once");
    lb.wait_for_exit();
}

#[test]
fn the_drain_follows_the_delay() {
    let a = TcpServer::named("a");
    let (lb, front) = Setup::new("tcp")
        .server(&a)
        .top("stop_delay = '300ms'")
        .start();
    let (mut open, signalled) = (established(front, Some("a")), Instant::now());
    lb.signal(Signal::TERM);
    wait_until_refused(front);
    assert!(signalled.elapsed() >= ms(300));
    assert_echoes(&mut open);
    drop(open);
    assert_eq!(lb.wait_for_exit(), Some(0));
}
