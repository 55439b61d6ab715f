//! Plain HTTP/1 connections move between two requests.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use crate::*;

#[test]
fn idle_silent_and_half_sent_requests_move_with_their_client_address() {
    let server = HttpServer::start("a");
    let setup = patient("http").listener("header_timeout = '1h'");
    let setup = setup.listener("accept_proxy_protocol = '127.0.0.1'");
    let (lb, front) = setup.server(&server).start();
    let [mut idle, mut silent, mut halfway] = [(); 3].map(|()| {
        let mut conn = Conn::open(front);
        conn.send("PROXY TCP4 192.0.2.7 192.0.2.1 4000 80\r\n");
        conn
    });
    idle.get("/");
    halfway.send("GET /half HTTP/1.1\r\nHo");
    lb.wait_for_metric("evenkeel_listener_connections", &[], 3.0);
    upgrade_and_see_the_old_process_end(&lb);
    halfway.send("st: localhost\r\n\r\n");
    assert_eq!(halfway.read_response().unwrap().text(), "a");
    assert_eq!(server.last_request().target, "/half");
    for conn in [&mut idle, &mut silent, &mut halfway] {
        assert!(!conn.get("/").closes());
        let request = server.last_request();
        assert_eq!(request.header("x-forwarded-for"), Some("192.0.2.7"));
    }
}

#[test]
fn a_connection_moves_once_its_request_ends() {
    let server = HttpServer::start("a");
    let (lb, front) = patient("http").server(&server).start();
    let (old, mut conn) = (lb.pid(), Conn::open(front));
    server.hold();
    conn.send(request_bytes("GET", "/", &[], b""));
    server.wait_for_requests(1);
    lb.upgrade();
    assert_eq!(lb.server("back", &server)["active"], 1);
    server.release();
    assert!(!conn.read_response().unwrap().closes());
    assert_eq!(lb.wait_for_exit_of(old), Some(0));
    assert_eq!(conn.get("/").text(), "a");
}

#[test]
fn clients_that_are_never_idle_move_and_get_each_response_once() {
    let server = scripted_http(|conn, request| {
        conn.try_send(response_bytes(200, &[], request.target.as_bytes()))
    });
    let (lb, front) = patient("http").server(&server).start();
    let stop = AtomicBool::new(false);
    let client = |pipelined: usize| {
        let (mut conn, began) = (Conn::open(front), std::time::Instant::now());
        for sent in (0..).take_while(|_| !stop.load(Relaxed) && began.elapsed() < PATIENCE * 3) {
            conn.send(request_bytes("GET", &format!("/{sent}"), &[], b""));
            if let Some(due) = usize::checked_sub(sent, pipelined) {
                assert_eq!(conn.read_response().unwrap().text(), format!("/{due}"));
            }
        }
    };
    thread::scope(|scope| {
        for pipelined in [0, 0, 40] {
            scope.spawn(move || client(pipelined));
        }
        lb.wait_for_metric("evenkeel_listener_connections", &[], 3.0);
        (0..3).for_each(|_| upgrade_and_see_the_old_process_end(&lb));
        stop.store(true, Relaxed);
    });
}
