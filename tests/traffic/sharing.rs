//! What one request does to a server connection never harms another request.

use std::{
    io::{self, Read},
    sync::mpsc,
    thread,
};

use h2::Reason;

use crate::{assert_own_answer, fill, pairings::*, raw2::*, support::*};

fn goaway(last_stream: u32, reason: Reason) -> Vec<u8> {
    let payload = [last_stream, reason.into()].map(u32::to_be_bytes);
    frame(GOAWAY, 0, 0, &payload.concat())
}

#[test]
fn a_body_that_the_server_never_asked_for_starts_no_other_clients_request() {
    let server = scripted_http(|conn, request| match request.header("expect") {
        Some(_) => conn.try_send(response_bytes(401, &[], b"")),
        None => conn.try_send(response_bytes(200, &[], request.target.as_bytes())),
    });
    let (_lb, front) = Setup::new("http").server(&server).start();
    let body = b"GET /from-body HTTP/1.1\r\nX: ";
    let refusal = request(front, "POST", "/", &[("Expect", "100-continue")], body);
    assert_eq!(refusal.status, 401);
    assert_eq!(get(front, "/own").text(), "/own");
}

#[test]
fn an_http2_server_that_finds_a_request_excessive_is_not_blamed() {
    for (reason, ends_connection) in [
        (Reason::ENHANCE_YOUR_CALM, false),
        (Reason::CANCEL, false),
        (Reason::ENHANCE_YOUR_CALM, true),
        (Reason::COMPRESSION_ERROR, true),
    ] {
        let server = TcpServer::start(move |stream| {
            let socket = stream.try_clone()?;
            let mut peer = Raw2::server(stream)?;
            let id = peer.wait_for(HEADERS)?.stream;
            if ends_connection {
                peer.send_bytes(&goaway(id, reason))?;
                socket.shutdown(std::net::Shutdown::Write)?;
            } else {
                peer.send(RST_STREAM, 0, id, &u32::from(reason).to_be_bytes())?;
            }
            io::copy(&mut &socket, &mut io::sink()).map(drop)
        });
        let (lb, front) = toward(Http2).server(&server).start();
        let response = request(front, "POST", "/", &[("grpc-timeout", "1m")], b"");
        assert_own_answer(&response, 502);
        assert_no_server_is_blamed(&lb);
    }
}

#[test]
fn requests_outlive_one_graceful_goaway_after_another() {
    let server = TcpServer::start(|stream| {
        let socket = stream.try_clone()?;
        let mut peer = Raw2::server(stream)?;
        let id = peer.wait_for(HEADERS)?.stream;
        // Lets the other requests join this connection.
        thread::sleep(ms(50));
        peer.send_bytes(&goaway(id, Reason::NO_ERROR))?;
        peer.send_bytes(&headers_frame(id, &[(":status", "200")], END_STREAM))?;
        io::copy(&mut &socket, &mut io::sink()).map(drop)
    });
    let (lb, front) = toward(Http2).server(&server).start();
    let client = H2Client::connect(front);
    let streams = [(); 10].map(|()| client.begin("POST", "/", &[], true).unwrap());
    for (_, response) in streams {
        assert_eq!(response.whole().unwrap().status, 200);
    }
    assert_no_server_is_blamed(&lb);
}

#[test]
fn another_streams_slow_upload_does_not_renew_the_response_timeout() {
    let (tell, told) = mpsc::channel();
    let server = TcpServer::start(move |stream| {
        let mut socket = stream.try_clone()?;
        let mut peer = Raw2::server(stream)?;
        peer.send(SETTINGS, 0, 0, &[0, 4, 0x7f, 0, 0, 0])?;
        peer.grant(0, 1 << 30)?;
        peer.wait_for(DATA)?;
        let _ = tell.send(());
        while socket.read(&mut [0; 16_000])? > 0 {
            thread::sleep(ms(20));
        }
        Ok(())
    });
    let setup = toward(Http2).pool("response_timeout = '2s'");
    let (_lb, front) = setup.server(&server).start();
    let mut upload = Conn::open(front);
    thread::spawn(move || upload.try_request("POST", "/", &[], &vec![0; 32 << 20]));
    told.recv_timeout(PATIENCE).unwrap();
    assert_own_answer(&request(front, "POST", "/", &[], b""), 504);
}

#[test]
fn a_reset_frees_the_server_though_the_upload_is_held_back() {
    let server = scripted_http(|_, _| Gate::default().wait());
    let (lb, front) = Setup::new("http").server(&server).start();
    let mut conn = Conn::open(front);
    let length = [("Content-Length", "1000000000")];
    conn.send(request_bytes("POST", "/", &length, b""));
    fill(conn.stream()).unwrap();
    reset(conn.reader.into_inner());
    lb.wait_for_server("back", &server, "active", 0);
}

#[test]
fn a_refusal_frees_the_server_though_it_neither_reads_nor_closes() {
    let server = scripted_http(|conn, _| {
        conn.try_send(response_bytes(413, &[], b""))?;
        Gate::default().wait()
    });
    let (lb, front) = Setup::new("http").server(&server).start();
    let mut conn = Conn::open(front);
    let length = [("Content-Length", "1000000000")];
    assert_eq!(conn.request("POST", "/", &length, b"a").status, 413);
    let _ = fill(conn.stream());
    lb.wait_for_server("back", &server, "active", 0);
}

#[test]
fn a_server_that_gives_up_on_a_trickled_upload_is_not_blamed() {
    let server = scripted_http(|conn, _| conn.read_bytes(8).and_then(|_| hang_up()));
    let (lb, front) = Setup::new("http").server(&server).start();
    let mut conn = Conn::open(front);
    conn.send(request_bytes("POST", "/", &[("Content-Length", "9")], b""));
    for _ in 0..8 {
        thread::sleep(ms(300));
        conn.send("a");
    }
    assert_own_answer(&conn.read_response().unwrap(), 502);
    assert_no_server_is_blamed(&lb);
}
