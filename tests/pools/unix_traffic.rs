//! Traffic to servers on Unix sockets, and operators' changes to them.

use std::{
    io::{IoSlice, Read, Write},
    mem::MaybeUninit,
    net::Shutdown,
    os::{fd::AsFd, unix::net::UnixStream},
    thread,
};

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};

use crate::{socket_server::SocketServer, support::*};

#[test]
fn the_manuals_recipe_reaches_an_application() {
    let recipe = Recipe::read("unix-sockets.md", "Reach an application on a Unix socket");
    let socket = SocketServer::of(&HttpServer::start("app"));
    let file = (recipe.block("toml")).replace("unix:/run/app/app.sock", &socket.to_string());
    recipe.run_console(&Evenkeel::start(&file));
}

#[test]
fn a_large_stream_and_its_half_close_pass_both_ways() {
    let socket = SocketServer::of(&TcpServer::echo());
    let (_lb, front) = Setup::new("tcp").server(&socket).start();
    let (mut client, sent) = (connect(front), pattern(8 << 20));
    let (mut writer, mut received) = (client.try_clone().unwrap(), Vec::new());
    thread::scope(|scope| {
        scope.spawn(|| {
            writer.write_all(&sent).unwrap();
            writer.shutdown(Shutdown::Write).unwrap();
        });
        client.read_to_end(&mut received).unwrap();
    });
    assert!(received == sent);
}

#[test]
fn http1_reuses_its_connection_and_passes_large_bodies() {
    let server = HttpServer::start("a");
    let socket = SocketServer::of(&server);
    let (_lb, front) = Setup::new("http")
        .server(&socket)
        .pool("idle_timeout = '1m'")
        .start();
    let (mut conn, body) = (Conn::open(front), pattern(3 << 20));
    assert_eq!(conn.get("/").text(), "a");
    assert!(conn.request("POST", "/echo", &[], &body).body == body);
    assert_eq!(H2Client::connect(front).get("/").text(), "a");
    assert_eq!(server.accepted(), 1);
    // It closes the kept connection, and its socket goes on.
    server.stop();
    assert_eq!(conn.request("POST", "/echo", &[], b"x").text(), "x");
}

#[test]
fn http2_and_tls_reach_a_socket_as_localhost() {
    let h2 = h2_server(None, |mut it| it.answer(204, &[], true).map(drop));
    let tls = HttpServer::start_tls("a", TEST_CA.server(&["localhost"]).server_config(&[], None));
    for (server, key, status) in [
        (&h2, "http_version = '2'", 204),
        (&*tls, "tls.ca = 'ca.pem'", 200),
    ] {
        let socket = SocketServer::of(server);
        let setup = Setup::new("http").server(&socket).pool(key);
        let (lb, front) = setup.pool("check = { initial = 'first_probe' }").start();
        lb.wait_for_health("back", &socket, "healthy");
        assert_eq!(get(front, "/").status, status);
    }
}

#[test]
fn tls_passes_through_by_its_server_name() {
    let socket = SocketServer::of(&HttpServer::start_tls("a", trusted_server(&[])));
    let setup = Setup::new("tcp").server(&socket).routes_only();
    let (_lb, front) = setup
        .listener("routes = [{ host = 'localhost', pool = 'back' }]")
        .start();
    let tls = trusting_client().connect(front, "localhost").unwrap();
    assert_eq!(Conn::new(tls).get("/").text(), "a");
}

#[test]
fn the_proxy_header_names_the_client() {
    let socket = SocketServer::of(&TcpServer::echo());
    let check = "check = { send = 'x', expect = 'PROXY TCP4 127.0.0.1 ', initial = 'first_probe' }";
    let setup = Setup::new("tcp").server(&socket).pool(check);
    let (lb, front) = setup.pool("proxy_protocol = 'v1'").start();
    lb.wait_for_health("back", &socket, "healthy");
    let header = read_name(&mut connect_from("127.0.0.9", front)).unwrap();
    assert!(header.starts_with("PROXY TCP4 127.0.0.9 "), "{header}");
}

#[test]
fn a_full_backlog_is_waited_out_until_connect_timeout() {
    let socket = SocketServer::listen(0);
    let _waiting = UnixStream::connect(&socket.path).unwrap();
    let setup = Setup::new("http").server(&socket);
    let (lb, front) = setup.pool("connect_timeout = '50ms'").start();
    assert_eq!(get(front, "/").status, 504);
    lb.wait_for_log("the socket's backlog is full");

    lb.reload(&setup.pool("connect_timeout = '20s'").text());
    let mut conn = Conn::open(front);
    conn.send(request_bytes("GET", "/", &[], b""));
    lb.wait_for_server("back", &socket, "selected", 2);
    let server = HttpServer::start("a");
    socket.accept_for(&server);
    assert_eq!(conn.read_response().unwrap().text(), "a");
}

#[test]
fn a_missing_socket_is_passed_over_and_the_log_says_why() {
    let (folder, server) = (temp_dir(), HttpServer::start("a"));
    let missing = format!("unix:{}/none.sock", folder.path().display());
    let setup = Setup::new("http").pool("strategy = 'failover'");
    let (lb, front) = setup.server(&missing).server(&server).start();
    assert_eq!(request(front, "POST", "/", &[], b"x").text(), "a");
    assert!(
        lb.wait_for_log("the socket does not exist")
            .contains(&missing)
    );
    assert_eq!(lb.server("back", &missing)["errors"], 1);
}

#[test]
fn descriptors_that_a_server_sends_are_closed() {
    let (mut ours, passed) = UnixStream::pair().unwrap();
    ours.set_read_timeout(Some(PATIENCE)).unwrap();
    let passed = std::sync::Mutex::new(Some(passed));
    let socket = SocketServer::of(&TcpServer::start(move |stream| {
        let passed = passed.lock().unwrap().take().unwrap();
        let (mut space, fds) = ([MaybeUninit::uninit(); 64], [passed.as_fd(); 3]);
        let mut control = SendAncillaryBuffer::new(&mut space);
        assert!(control.push(SendAncillaryMessage::ScmRights(&fds)));
        sendmsg(
            &stream,
            &[IoSlice::new(b"a\n")],
            &mut control,
            SendFlags::empty(),
        )?;
        Ok(())
    }));
    let (_lb, front) = Setup::new("tcp").server(&socket).start();
    assert_eq!(read_name(&mut connect(front)).unwrap(), "a");
    assert!(is_closed(&mut ours));
}

#[test]
fn commands_cookies_and_upgrades_tell_sockets_apart() {
    let [a, b] = ["a", "b"].map(|name| SocketServer::of(&HttpServer::start(name)));
    let (lb, front) = Setup::new("http")
        .server(&a)
        .pool("sticky.by = 'cookie'")
        .start();
    let (name_a, name_b) = (a.to_string(), b.to_string());
    let first = get(front, "/");
    let (cookie, _) = first.header("set-cookie").unwrap().split_once(';').unwrap();
    let visit = || request(front, "GET", "/", &[("Cookie", cookie)], b"").text();

    lb.cli(&["add", "back", &name_b]).success();
    assert_eq!([visit(), visit()], ["a", "a"]);
    lb.cli(&["drain", "back", &name_a, "--wait"]).success();
    lb.upgrade();
    assert_eq!([visit(), visit()], ["b", "b"]);
    assert_eq!(lb.server("back", &b)["address"], name_b);
    assert_eq!(
        lb.metric("evenkeel_server_drained", &[("server", &name_a)]),
        1.0
    );
    lb.cli(&["enable", "back", &name_a]).success();
    assert_eq!(visit(), "a");
    lb.cli(&["remove", "back", &name_a]).success();
    assert_eq!(visit(), "b");
}
