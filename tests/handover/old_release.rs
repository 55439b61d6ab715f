//! Upgrades from, and back to, a release that hands no connections over.

use crate::*;

#[test]
#[ignore = "run by make test-upgrade"]
fn an_upgrade_from_an_old_release_keeps_its_state_and_going_back_drains() {
    let release = Path::new(BINARY).with_file_name("evenkeel-f20bf90");
    assert!(release.exists(), "run `make test-upgrade`");
    let servers = ["down", "drained", "light"].map(HttpServer::start);
    let [down, drained, light] = &servers;
    let tunnel = free_address();
    let setup = Setup::new("http").top("drain_timeout = '1h'");
    let setup = setup.other_listener("tunnel", "tcp", tunnel);
    let setup = servers.iter().fold(setup, |setup, it| setup.server(it));
    let launch = setup.pool(QUICK_HTTP_CHECK).launch();
    let link = launch.path("evenkeel");
    point(&link, &release);
    let lb = launch.binary(&link).start();
    lb.wait_for_health("back", light, "healthy");
    down.set_healthy(false);
    lb.wait_for_health("back", down, "unhealthy");
    lb.cli(&["drain", "back", &drained.to_string()]).success();
    lb.cli(&["weight", "back", &light.to_string(), "3"])
        .success();
    // No probe could now bring back a health that was lost.
    lb.rewrite(
        &setup
            .pool("check = { type = 'tcp', interval = '1h' }")
            .text(),
    );

    for binary in [Path::new(BINARY), &release, Path::new(BINARY)] {
        let [mut web, mut tunnel] = [setup.front, tunnel].map(Conn::open);
        assert_eq!(web.get("/").text(), "light");
        assert_eq!(tunnel.get("/").text(), "light");
        point(&link, binary);
        let old = lb.pid();
        lb.upgrade();
        assert_eq!(lb.server("back", down)["health"], "unhealthy");
        assert_eq!(lb.server("back", light)["health"], "healthy");
        assert_eq!(lb.server("back", drained)["drained"], true);
        assert_eq!(lb.server("back", light)["weight"], 3);
        eventually("the client is told to reconnect", || web.get("/").closes());
        assert_eq!(tunnel.get("/").text(), "light");
        assert!(is_running(old));
        drop((web, tunnel));
        assert_eq!(lb.wait_for_exit_of(old), Some(0));
    }
}
