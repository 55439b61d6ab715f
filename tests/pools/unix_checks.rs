//! Probes of Unix sockets, and what cannot work with them.

use std::{
    fmt::Display,
    fs::{self, Permissions},
    os::unix::{fs::PermissionsExt, net::UnixStream},
};

use crate::{
    role_server::{DOWN, PRIMARY, PRIMARY_CHECK, REPLICA, RoleServer},
    socket_server::SocketServer,
    support::*,
};

fn checked(server: impl Display, check: &str) -> Launch {
    let setup = Setup::new("tcp").server(server);
    setup.pool(&format!("check = {{ {check} }}")).launch()
}

#[track_caller]
fn assert_says(output: Output, code: i32, text: &str) {
    let said = output.exits(code).text();
    assert!(said.contains(text), "{said}");
}

#[test]
fn checks_that_need_only_a_stream_pass() {
    let (echo, http) = (TcpServer::echo(), HttpServer::start("a"));
    let tls = HttpServer::start_tls("a", trusted_server(&[]));
    let grpc = h2_server(None, |mut it| {
        let mut body = it.answer(200, &[("content-type", "application/grpc")], false)?;
        body.send(&[0, 0, 0, 0, 2, 8, 1])?;
        body.end(&[("grpc-status", "0")])
    });
    for (server, check) in [
        (&echo, "type = 'tcp'"),
        (&echo, "steps = [{ send = 'a', expect = 'a' }]"),
        (&*http, "type = 'http'"),
        (&*tls, "type = 'tls'"),
        (&*tls, "type = 'https'"),
        (&grpc, "type = 'grpc'"),
    ] {
        let socket = SocketServer::of(server);
        let check = format!("{check}, interval = '20s', timeout = '20s'");
        assert_says(checked(&socket, &check).cli(&["probe"]), 0, "pass");
    }
    assert_eq!(http.probes()[0].header("host"), Some("localhost"));
}

#[test]
fn each_failure_to_connect_has_a_reason_of_its_own() {
    let socket = SocketServer::listen(0);
    let probe = || checked(&socket, "timeout = '100ms'").cli(&["probe"]);
    let _waiting = UnixStream::connect(&socket.path).unwrap();
    assert_says(probe(), 1, "the socket's backlog is full");
    socket.stop();
    assert_says(probe(), 1, "nothing listens on the socket");
    fs::remove_file(&socket.path).unwrap();
    assert_says(probe(), 1, "the socket does not exist");
}

#[test]
fn a_socket_that_may_not_be_written_says_so() {
    let socket = SocketServer::listen(8);
    fs::set_permissions(&socket.path, Permissions::from_mode(0o000)).unwrap();
    let mut launch = checked(&socket, "initial = 'first_probe'");
    if rustix::process::geteuid().is_root() {
        launch = launch.wrapper(&["setpriv", "--bounding-set=-all", "--inh-caps=-all"]);
    }
    let lb = launch.start_alive();
    lb.wait_for_health("back", &socket, "unhealthy");
    let reason = lb.server("back", &socket)["reason"].to_string();
    assert!(reason.contains("permission denied: user "), "{reason}");
}

#[test]
fn the_primary_is_chosen_among_sockets_and_kept_by_an_upgrade() {
    let servers = [PRIMARY, REPLICA].map(|role| RoleServer::start_at(free_address(), role));
    let [a, b] = servers.each_ref().map(|it| SocketServer::of(&it.server));
    let (lb, _) = Setup::new("tcp")
        .server(&a)
        .server(&b)
        .pool(PRIMARY_CHECK)
        .start();
    lb.wait_for_health("back", &a, "healthy");
    servers[1].set(PRIMARY);
    lb.wait_for_metric("evenkeel_pool_primaries", &[], 2.0);
    lb.upgrade();
    assert_eq!(lb.server("back", &a)["health"], "healthy");
    assert_eq!(lb.server("back", &b)["health"], "unhealthy");
    servers[0].set(DOWN);
    lb.wait_for_metric("evenkeel_pool_primaries", &[], 1.0);
    assert_eq!(lb.server("back", &b)["health"], "unhealthy");
}

#[test]
fn an_operator_cannot_add_a_socket_where_the_file_could_not() {
    let socket = SocketServer::listen(8).to_string();
    for (setup, cause) in [
        (Setup::new("udp"), "cannot work for UDP"),
        (
            Setup::new("tcp").pool("check = { type = 'dns', name = 'a.test' }"),
            "a dns check cannot probe a Unix socket",
        ),
    ] {
        let lb = setup.launch().start_alive();
        assert_says(lb.cli(&["add", "back", &socket]), 2, cause);
    }
}
