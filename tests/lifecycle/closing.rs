//! Keys that close connections also reach those of a process from before an upgrade.

use crate::{established, role_server::*, support::*};

#[test]
fn an_old_process_closes_connections_to_unhealthy_and_outranked_servers() {
    for (key, before, after, reached) in [
        ("on_unhealthy = 'close'", PRIMARY, DOWN, "a"),
        ("on_outranked = 'close'", DOWN, PRIMARY, "b"),
    ] {
        let [a, b] = ["a", "b"].map(TcpServer::named);
        let health = [before, PRIMARY].map(|role| RoleServer::start_at(free_address(), role));
        let [port_a, port_b] = health.each_ref().map(|it| it.server.address.port());
        let (lb, front) = Setup::new("tcp")
            .top("drain_timeout = '5m'")
            .pool(&format!(
                "servers = [{{ name = 'a', address = '{a}', check_port = {port_a} }}, \
                 {{ name = 'b', address = '{b}', check_port = {port_b}, priority = 1 }}]"
            ))
            .pool("check = { type = 'redis', initial = 'first_probe', interval = '50ms', timeout = '10s' }")
            .pool(key)
            .start();
        lb.wait_for_health("back", reached, "healthy");
        let mut open = established(front, Some(reached));
        lb.upgrade();
        assert_echoes(&mut open);
        health[0].set(after);
        assert!(is_closed(&mut open), "{key}");
    }
}
