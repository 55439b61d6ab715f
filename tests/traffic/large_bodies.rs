//! Large bodies of known length between plain HTTP/1 peers, which move through a pipe.

use std::{
    io::{self, Read, Write},
    net::Shutdown,
    sync::mpsc,
    thread,
};

use crate::{assert_own_answer, fill, pairings::*, support::*};

/// Around the size from which a body is spliced, and around the size of a pipe.
const SIZES: [usize; 8] = [
    65_535,
    65_536,
    65_537,
    131_073,
    200_000,
    1 << 20,
    (1 << 20) + 1,
    5_000_003,
];
const SIZE: usize = 3_000_000;

fn setup() -> Setup {
    Setup::new("http").pool("idle_timeout = '5m'")
}

/// `/whole` gets all of a body of [`SIZE`] bytes. `/close` and `/reset` get half, and that end.
fn download_server() -> TcpServer {
    let response = response_bytes(200, &[], &pattern(SIZE));
    TcpServer::start(move |stream| {
        let mut conn = Conn::new(stream);
        loop {
            let target = conn.read_request()?.target;
            if target == "/whole" {
                conn.try_send(&response)?;
                continue;
            }
            conn.try_send(&response[..SIZE / 2])?;
            if target == "/reset" {
                reset(conn.reader.into_inner());
            }
            return Ok(());
        }
    })
}

#[test]
fn bodies_of_any_size_stay_intact_and_leave_both_connections_usable() {
    let server = HttpServer::start("a");
    let (lb, front) = setup()
        .top("log.access = 'access.log'")
        .server(&server)
        .start();
    let (mut conn, mut sent) = (Conn::open(front), 0);
    for (size, method) in SIZES.into_iter().flat_map(|it| [(it, "POST"), (it, "PUT")]) {
        let body = pattern(size);
        assert!(
            conn.request(method, "/echo", &[], &body).body == body,
            "{method} {size}"
        );
        sent += request_bytes(method, "/echo", &[], &body).len();
    }
    assert_eq!(server.accepted(), 1);
    let bytes = |direction| lb.metric("evenkeel_listener_bytes_total", &[("direction", direction)]);
    eventually_eq("bytes from the client", sent as f64, || bytes("in"));
    eventually("bytes to the client", || {
        bytes("out") > 2.0 * SIZES.iter().sum::<usize>() as f64
    });
}

#[test]
fn requests_that_are_pipelined_behind_a_large_upload_are_served() {
    let server = HttpServer::start("a");
    let (_lb, front) = setup().server(&server).start();
    let bodies: Vec<_> = SIZES
        .into_iter()
        .flat_map(|size| [pattern(size), pattern(5)])
        .collect();
    let requests = bodies
        .iter()
        .flat_map(|body| request_bytes("POST", "/echo", &[], body));
    let (mut conn, requests) = (Conn::open(front), Vec::from_iter(requests));
    let mut out = conn.stream().try_clone().unwrap();
    thread::spawn(move || out.write_all(&requests));
    for body in &bodies {
        assert!(
            conn.read_response().unwrap().body == *body,
            "{} bytes",
            body.len()
        );
    }
    // Had a request passed as part of a body, it would lack this field.
    assert!(
        server
            .requests()
            .iter()
            .all(|it| it.header("via").is_some())
    );
}

#[test]
fn bytes_behind_a_large_response_never_reach_a_client() {
    let server = scripted_http(|conn, _| {
        let responses = [&pattern(SIZE)[..], b"stray"].map(|it| response_bytes(200, &[], it));
        conn.try_send(responses.concat())
    });
    let (_lb, front) = setup().server(&server).start();
    let mut conn = Conn::open(front);
    for _ in 0..3 {
        assert!(conn.get("/").body == pattern(SIZE));
        // Lets the stray bytes arrive: until then nobody could know of them.
        eventually_eq("connections at the server", 0, || server.open());
    }
}

#[test]
fn a_body_moves_each_way_at_once() {
    let server = scripted_http(|conn, request| {
        let length = request.header("content-length").unwrap();
        conn.try_send(format!(
            "HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n"
        ))?;
        let mut back = conn.stream().try_clone()?;
        io::copy(
            &mut (&mut conn.reader).take(length.parse().unwrap()),
            &mut back,
        )
        .map(drop)
    });
    let (_lb, front) = setup().server(&server).start();
    let (mut conn, body) = (Conn::open(front), pattern(24 << 20));
    let mut out = conn.stream().try_clone().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| out.write_all(&request_bytes("POST", "/", &[], &body)));
        assert!(conn.read_response().unwrap().body == body);
    });
}

#[test]
fn each_piece_of_a_large_body_is_passed_on_as_it_comes() {
    let (gate, body) = (Gate::default(), pattern(300_000));
    let next = gate.clone();
    let server = scripted_http(move |conn, _| {
        conn.try_send("HTTP/1.1 200 OK\r\nContent-Length: 300000\r\n\r\n")?;
        let body = pattern(300_000);
        let mut pieces = body.chunks(99_999).flat_map(|it| [&it[..1], &it[1..]]);
        pieces.try_for_each(|piece| next.wait().and_then(|()| conn.try_send(piece)))
    });
    let (_lb, front) = setup().server(&server).start();
    let mut conn = Conn::open(front);
    conn.send(request_bytes("GET", "/", &[], b""));
    assert_eq!(conn.read_response_head().unwrap().status, 200);
    for piece in body.chunks(99_999).flat_map(|it| [&it[..1], &it[1..]]) {
        gate.open();
        assert!(conn.read_bytes(piece.len()).unwrap() == piece);
    }
}

#[test]
fn more_slow_readers_than_pipes_each_get_their_own_bytes() {
    const READERS: usize = 60;
    let body = std::sync::Arc::new(pattern(SIZE));
    let served = body.clone();
    // Each client's body starts at another offset, so that bytes left in a pipe would show.
    let server = scripted_http(move |conn, request| {
        let body = &served[request.target[1..].parse().unwrap()..];
        conn.try_send(format!(
            "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n",
            body.len()
        ))?;
        conn.try_send(body)
    });
    let (_lb, front) = setup().server(&server).start();
    let begin = |offset| {
        let mut conn = Conn::open(front);
        socket2::SockRef::from(&*conn.stream())
            .set_recv_buffer_size(1 << 17)
            .unwrap();
        conn.send(request_bytes("GET", &format!("/{offset}"), &[], b""));
        assert_eq!(conn.read_response_head().unwrap().status, 200);
        (conn, &body[offset..])
    };
    let mut readers: Vec<_> = (0..READERS).map(begin).collect();
    assert!(get(front, "/0").body == *body);
    while !readers.is_empty() {
        for (conn, rest) in &mut readers {
            let piece = rest.split_off(..rest.len().min(400_000)).unwrap();
            assert!(conn.read_bytes(piece.len()).unwrap() == piece);
        }
        // One leaves in the middle each time.
        readers.pop();
        readers.retain(|(_, rest)| !rest.is_empty());
    }
}

#[test]
fn a_server_that_dies_in_a_download_cuts_it_and_is_blamed() {
    let server = download_server();
    let (lb, front) = setup().server(&server).start();
    for target in ["/close", "/reset"] {
        match try_get(front, target) {
            Ok(response) => assert_own_answer(&response, 502),
            Err(error) => assert!(!is_timeout(&error)),
        }
        assert!(get(front, "/whole").body == pattern(SIZE));
    }
    lb.wait_for_metric("evenkeel_server_errors_total", &[], 2.0);
}

#[test]
fn a_client_that_dies_in_a_download_frees_its_server_without_blame() {
    let (filled, full) = mpsc::channel();
    let endless = scripted_http(move |conn, _| {
        conn.try_send("HTTP/1.1 200 OK\r\nContent-Length: 1000000000000\r\n\r\n")?;
        fill(conn.stream())?;
        filled.send(()).unwrap();
        conn.read_bytes(1).and_then(|_| hang_up())
    });
    let other = download_server();
    let setup = setup().server(&endless).other_pool("other", &other);
    let (lb, front) = setup
        .listener("routes = [{ path = '/whole', pool = 'other' }]")
        .start();
    let mut conn = Conn::open(front);
    conn.send(request_bytes("GET", "/", &[], b""));
    full.recv_timeout(PATIENCE).unwrap();
    reset(conn.reader.into_inner());
    eventually_eq("connections at the server", 0, || endless.open());
    lb.wait_for_server("back", &endless, "active", 0);
    assert!(get(front, "/whole").body == pattern(SIZE));
    assert_no_server_is_blamed(&lb);
}

#[test]
fn a_client_that_dies_in_an_upload_leaves_it_short_and_no_server_blamed() {
    let server = HttpServer::start("a");
    let (lb, front) = setup().server(&server).start();
    let body = pattern(SIZE);
    for (method, resets) in [
        ("POST", false),
        ("POST", true),
        ("PUT", false),
        ("PUT", true),
    ] {
        let mut conn = Conn::open(front);
        conn.send(&request_bytes(method, "/echo", &[], &body)[..SIZE / 2]);
        lb.wait_for_server("back", &server, "active", 1);
        if resets {
            reset(conn.reader.into_inner());
        } else {
            conn.stream().shutdown(Shutdown::Write).unwrap();
        }
        eventually_eq("connections at the server", 0, || server.open());
        lb.wait_for_server("back", &server, "active", 0);
    }
    assert_eq!(server.request_count(), 0);
    assert!(request(front, "POST", "/echo", &[], &body).body == body);
    assert_no_server_is_blamed(&lb);
}

#[test]
fn a_server_that_dies_in_an_upload_gives_502_and_no_retry() {
    let dying = scripted_http(|conn, _| conn.read_bytes(SIZE / 2).and_then(|_| hang_up()));
    let other = HttpServer::start("other");
    let setup = setup().pool("strategy = 'failover'");
    let (lb, front) = setup.server(&dying).server(&other).start();
    for method in ["POST", "PUT"] {
        let mut conn = Conn::open(front);
        let mut out = conn.stream().try_clone().unwrap();
        thread::spawn(move || out.write_all(&request_bytes(method, "/", &[], &pattern(SIZE))));
        assert_own_answer(&conn.read_response().unwrap(), 502);
    }
    assert_eq!(other.accepted(), 0);
    lb.wait_for_metric("evenkeel_server_errors_total", &[], 2.0);
}

#[test]
fn a_large_body_that_stalls_is_ended_by_the_idle_timeout() {
    let server = scripted_http(|conn, request| {
        if request.method == "GET" {
            conn.try_send(&response_bytes(200, &[], &pattern(SIZE))[..SIZE / 2])?;
        }
        io::copy(&mut conn.reader, &mut io::sink()).and_then(|_| hang_up())
    });
    let (lb, front) = setup()
        .listener("idle_timeout = '700ms'")
        .server(&server)
        .start();
    let mut upload = Conn::open(front);
    upload.send(&request_bytes("POST", "/", &[], &pattern(SIZE))[..SIZE / 2]);
    assert!(!is_timeout(&try_get(front, "/").unwrap_err()));
    match upload.read_response() {
        Ok(response) => assert_own_answer(&response, 408),
        Err(error) => assert!(!is_timeout(&error)),
    }
    lb.wait_for_server("back", &server, "active", 0);
}
