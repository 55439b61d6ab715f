//! Probes that do not wait for the interval.

use crate::support::*;

#[test]
fn new_servers_are_probed_at_once_and_that_result_decides() {
    let [up, down, added] = ["up", "down", "added"].map(HttpServer::start);
    down.set_healthy(false);
    let check =
        "check = { path = '/healthz', interval = '24h', timeout = '10s', initial = 'first_probe' }";
    let setup = Setup::new("http").server(&down).server(&up).pool(check);
    let (lb, front) = setup.start();
    assert!((0..4).all(|_| get(front, "/").text() == "up"));
    lb.wait_for_health("back", &down, "unhealthy");
    lb.cli(&["add", "back", &added.to_string()]).success();
    lb.wait_for_health("back", &added, "healthy");
    assert_eq!([&up, &down, &added].map(|it| it.probes().len()), [1; 3]);
}

#[test]
fn an_unhealthy_server_is_probed_at_its_own_interval() {
    let server = HttpServer::start("a");
    server.set_healthy(false);
    let check = "check = { path = '/healthz', interval = '24h', unhealthy_interval = '10ms', \
                 timeout = '10s', initial = 'first_probe' }";
    let (lb, _) = Setup::new("http").server(&server).pool(check).start();
    server.set_healthy(true);
    lb.wait_for_health("back", &server, "healthy");
    let probes = server.probes().len();
    std::thread::sleep(ms(100));
    assert_eq!(server.probes().len(), probes);
}

#[test]
fn servers_of_one_address_are_each_probed_on_their_own_check_port() {
    let [server, up, down] = ["server", "up", "down"].map(HttpServer::start);
    down.set_healthy(false);
    let entry = |name, health: &HttpServer| {
        format!(
            "{{ name = '{name}', address = '{server}', check_port = {} }}",
            health.address.port()
        )
    };
    let servers = format!("servers = [{}, {}]", entry("a", &up), entry("b", &down));
    let (lb, _) = Setup::new("http")
        .pool(&servers)
        .pool(QUICK_HTTP_CHECK)
        .start();
    lb.wait_for_health("back", "a", "healthy");
    lb.wait_for_health("back", "b", "unhealthy");
    assert!(server.probes().is_empty());
}
