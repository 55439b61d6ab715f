//! Requests that wait for a server.

use std::net::{Shutdown, SocketAddr};

use serde_json::Value;

use crate::{support::*, wait_for_queued};

fn setup(server: &HttpServer) -> Setup {
    let setup = Setup::new("http").server(server).top("workers = 2");
    let setup = setup.top("log.access = 'stdout'");
    setup
        .pool("max_connections = 1")
        .pool("queue = { timeout = '1m' }")
}

fn send(front: SocketAddr, path: &str) -> Conn {
    let mut conn = Conn::open(front);
    conn.send(request_bytes("GET", path, &[], b""));
    conn
}

/// Takes the server's one place, until it is released.
fn fill(front: SocketAddr, server: &HttpServer) -> Conn {
    server.hold();
    let conn = send(front, "/first");
    server.wait_for_requests(1);
    conn
}

fn logged(lb: &Evenkeel, path: &str) -> Value {
    wait_for(path, || {
        let text = lb.stdout();
        let mut lines = text.lines().flat_map(serde_json::from_str::<Value>);
        lines.find(|line| line["path"] == path)
    })
}

fn paths(server: &HttpServer) -> Vec<String> {
    server.requests().into_iter().map(|it| it.target).collect()
}

#[test]
fn the_manuals_recipe_queues_at_the_limit() {
    let recipe = Recipe::read("queues.md", "Queue requests at a server's limit");
    let (server, lb) = (recipe.server(9001, "app"), recipe.launch().start());
    server.hold();
    std::thread::scope(|scope| {
        scope.spawn(|| recipe.run_console(&lb));
        wait_for_queued(&lb, 12);
        eventually_eq("requests at the server", 8, || server.request_count());
        server.release();
    });
}

#[test]
fn requests_are_served_in_order_of_arrival_whichever_worker_has_them() {
    let server = HttpServer::start("a");
    let (lb, front) = setup(&server).start();
    let (mut conns, mut sent) = (vec![fill(front, &server)], vec!["/first".to_owned()]);
    for count in 1..=16 {
        sent.push(format!("/{count}"));
        conns.push(send(front, &sent[count]));
        wait_for_queued(&lb, count);
    }
    assert_eq!(lb.pool("back")["queued"], 16);
    assert_eq!(lb.get("/api/v1/status").json()["pools"][0]["queued"], 16);
    let status = lb.cli(&["status"]).success().stdout;
    assert!(status.contains("16 waiting in its queue"), "{status}");
    server.release();
    for conn in &mut conns {
        assert_eq!(conn.read_response().unwrap().status, 200);
    }
    assert_eq!(paths(&server), sent);
    assert!(logged(&lb, "/first")["queue_ms"].is_null());
    assert!(logged(&lb, "/1")["queue_ms"].as_f64() > Some(0.0));
    assert_eq!(
        lb.metric("evenkeel_pool_queue_wait_seconds_count", &[]),
        16.0
    );
}

#[test]
fn busy_clients_all_get_through_and_never_exceed_the_limit() {
    let busy = std::sync::Mutex::new(());
    let server = TcpServer::start(move |stream| {
        let mut conn = Conn::new(stream);
        loop {
            conn.read_request()?;
            let status = busy.try_lock().map_or(500, |_alone| {
                std::thread::yield_now();
                200
            });
            conn.try_send(response_bytes(status, &[], b""))?;
        }
    });
    let setup = Setup::new("http").server(&server).top("workers = 3");
    let (lb, front) = setup.pool("max_connections = 1").pool("queue = {}").start();
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                let mut conn = Conn::open(front);
                (0..100).for_each(|_| assert_eq!(conn.get("/").status, 200));
            });
        }
    });
    lb.wait_for_server("back", &server, "active", 0);
}

#[test]
fn past_its_size_or_its_timeout_the_response_is_503() {
    let server = HttpServer::start("a");
    let setup = setup(&server).pool("queue = { timeout = '1m', size = 1 }");
    let (lb, front) = setup.start();
    let _first = fill(front, &server);
    let mut waiting = send(front, "/waiting");
    wait_for_queued(&lb, 1);
    let assert_refused = |path, cause| {
        let response = get(front, path);
        assert_eq!(response.status, 503);
        assert!(response.text().contains(cause), "{response:?}");
        lb.wait_for_log(cause);
    };
    assert_refused("/overflow", "the queue is at its size");
    lb.reload(&setup.pool("queue = { timeout = '50ms' }").text());
    assert_refused("/late", "the queue's timeout passed");
    assert!(logged(&lb, "/late")["queue_ms"].as_f64() >= Some(50.0));
    for kind in ["overflows", "timeouts"] {
        assert_eq!(
            lb.metric(&format!("evenkeel_pool_queue_{kind}_total"), &[]),
            1.0
        );
        assert_eq!(lb.pool("back")[format!("queue_{kind}")], 1);
    }
    server.release();
    assert_eq!(waiting.read_response().unwrap().status, 200);
}

#[test]
fn a_client_that_goes_away_leaves_but_one_that_only_stops_sending_stays() {
    let server = HttpServer::start("a");
    let (lb, front) = setup(&server).start();
    let _first = fill(front, &server);
    let mut half_closed = send(front, "/half");
    half_closed.stream().shutdown(Shutdown::Write).unwrap();
    let (closed, was_reset) = (send(front, "/closed"), send(front, "/reset"));
    let mut uploading = Conn::open(front);
    uploading.send(request_bytes("POST", "/upload", &[], b"body"));
    let h2 = H2Client::connect(front);
    let (mut stream, _response) = h2.begin("POST", "/h2", &[], false).unwrap();
    wait_for_queued(&lb, 5);

    drop((closed, uploading));
    reset(was_reset.reader.into_inner());
    stream.reset(h2::Reason::CANCEL);
    wait_for_queued(&lb, 1);
    assert_eq!(logged(&lb, "/closed")["status"], 499);
    server.release();
    let response = half_closed.read_response().unwrap();
    assert_eq!((&*response.version, &*response.text()), ("HTTP/1.1", "a"));
    assert_eq!(paths(&server), ["/first", "/half"]);
}

#[test]
fn a_close_behind_a_small_body_is_seen_before_the_first_check_of_the_socket() {
    let server = HttpServer::start("a");
    let (lb, front) = setup(&server).pool("queue = { timeout = '950ms' }").start();
    let _first = fill(front, &server);
    Conn::open(front).send(request_bytes("POST", "/order", &[], b"body"));
    assert_eq!(logged(&lb, "/order")["status"], 499);
}

#[test]
fn responses_are_whole_although_their_first_byte_went_ahead() {
    let server = HttpServer::start("a");
    let (_lb, front) = setup(&server).start();
    let _first = fill(front, &server);
    let mut conn = Conn::open(front);
    conn.send(request_bytes("POST", "/echo", &[], b"body"));
    conn.send(request_bytes("GET", "/next", &[], b""));
    conn.stream().shutdown(Shutdown::Write).unwrap();
    assert_eq!(conn.stream().peek(&mut [0; 2]).unwrap(), 1);
    server.release();
    for body in ["body", "a"] {
        let response = conn.read_response().unwrap();
        assert_eq!((&*response.version, &*response.text()), ("HTTP/1.1", body));
    }
}

#[test]
fn a_body_waits_with_its_request_and_the_wait_is_not_the_servers_time() {
    let server = HttpServer::start("a");
    let (lb, front) = setup(&server).start();
    let (_first, body) = (fill(front, &server), pattern(1 << 20));
    std::thread::scope(|scope| {
        let echoed = scope.spawn(|| request(front, "POST", "/echo", &[], &body));
        wait_for_queued(&lb, 1);
        server.release();
        assert!(echoed.join().unwrap().body == body);
    });
    let line = logged(&lb, "/echo");
    let [queue, response, all] =
        ["queue_ms", "response_ms", "duration_ms"].map(|it| line[it].as_f64().unwrap());
    assert!(queue + response <= all, "{line}");
}

#[test]
fn a_request_that_a_dead_server_refused_waits_for_a_full_one() {
    let server = HttpServer::start("a");
    let (lb, front) = setup(&server).server(free_address()).start();
    let _first = fill(front, &server);
    let mut conns = [1, 2].map(|count| {
        let conn = send(front, &format!("/{count}"));
        wait_for_queued(&lb, count);
        conn
    });
    server.release();
    for conn in &mut conns {
        assert_eq!(conn.read_response().unwrap().status, 200);
    }
    assert_eq!(paths(&server), ["/first", "/1", "/2"]);
    assert_eq!(logged(&lb, "/2")["tries"], 2);
}

#[test]
fn a_reload_releases_them_and_an_upgrade_loses_none() {
    let server = HttpServer::start("a");
    let setup = setup(&server);
    let (lb, front) = setup.start();
    let mut conns = [fill(front, &server), send(front, "/1"), send(front, "/2")];
    wait_for_queued(&lb, 2);
    lb.reload(&setup.pool("max_connections = 2").text());
    server.wait_for_requests(2);
    wait_for_queued(&lb, 1);
    lb.upgrade();
    server.release();
    for conn in &mut conns {
        assert_eq!(conn.read_response().unwrap().status, 200);
    }
}

#[test]
fn no_idle_connection_keeps_a_server_that_takes_one_at_a_time_from_the_next() {
    let one_at_a_time = std::sync::Mutex::new(());
    let server = TcpServer::start(move |stream| {
        let (_alone, mut conn) = (one_at_a_time.lock(), Conn::new(stream));
        loop {
            conn.read_request()?;
            conn.try_send(response_bytes(200, &[], b""))?;
        }
    });
    let setup = Setup::new("http").server(&server).top("workers = 2");
    let setup = setup.pool("max_connections = 1").pool("queue = {}");
    let (_lb, front) = setup.pool("idle_timeout = '0s'").start();
    assert!((0..20).all(|_| get(front, "/").status == 200));
}

#[test]
fn a_queue_needs_a_limit_and_connections() {
    for (setup, cause) in [
        (Setup::new("tcp"), "`max_connections`"),
        (
            Setup::new("udp").pool("max_connections = 1"),
            "cannot work for UDP",
        ),
    ] {
        let said = setup
            .pool("queue = {}")
            .launch()
            .cli(&["validate"])
            .exits(2)
            .text();
        assert!(said.contains(cause), "{said}");
    }
}
