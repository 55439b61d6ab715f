//! When a request is sent again, and when it must not be.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
    mpsc,
};

use crate::{assert_own_answer, support::*};

/// Servers are tried in the order given.
fn in_order() -> Setup {
    Setup::new("http").pool("strategy = 'failover'")
}

/// Reads a whole request and closes without a word.
fn dying_server() -> TcpServer {
    answering_once("")
}

/// Answers the first request on each connection and closes on the second, counting each POST.
fn server_that_drops_reused_connections(posts: Arc<AtomicUsize>) -> TcpServer {
    TcpServer::start(move |stream| {
        let mut conn = Conn::new(stream);
        for first in [true, false] {
            let request = conn.read_request()?;
            posts.fetch_add((request.method == "POST").into(), SeqCst);
            if first {
                conn.try_send(response_bytes(200, &[], &request.body))?;
            }
        }
        Ok(())
    })
}

#[test]
fn a_stale_connection_costs_no_retry_and_no_breaker_failure() {
    let server = server_that_drops_reused_connections(Arc::default());
    let setup = in_order().server(&server).pool("retries = 0");
    let (lb, front) = setup.pool("breaker.consecutive_failures = 1").start();
    let mut conn = Conn::open(front);
    for _ in 0..5 {
        assert_eq!(conn.get("/").status, 200);
        assert_eq!(conn.request("PUT", "/", &[], b"again").text(), "again");
    }
    assert_eq!(lb.server("back", &server)["circuit"], "closed");
}

#[test]
fn a_post_sent_on_a_stale_connection_is_not_sent_again() {
    let posts = Arc::new(AtomicUsize::new(0));
    let server = server_that_drops_reused_connections(posts.clone());
    let (_lb, front) = in_order().server(&server).start();
    let statuses = [(); 6].map(|()| request(front, "POST", "/", &[], b"pay").status);
    assert!(statuses.contains(&502), "{statuses:?}");
    assert_eq!(posts.load(SeqCst), 6);
}

#[test]
fn a_post_whose_server_refuses_goes_whole_to_the_next() {
    let server = HttpServer::start("a");
    let (_lb, front) = in_order().server(free_address()).server(&server).start();
    let body = pattern(300_000);
    assert!(request(front, "POST", "/echo", &[], &body).body == body);
    let answer = H2Client::connect(front).try_request("POST", "/echo", &[], &body);
    assert!(answer.unwrap().body == body);
}

#[test]
fn a_request_that_is_not_idempotent_dies_with_its_server() {
    let (dying, other) = (dying_server(), HttpServer::start("other"));
    let (_lb, front) = in_order().server(&dying).server(&other).start();
    for (method, body) in [("POST", "pay"), ("POST", ""), ("PATCH", "x"), ("LOCK", "")] {
        assert_own_answer(&request(front, method, "/", &[], body.as_bytes()), 502);
    }
    assert_eq!((dying.accepted(), other.accepted()), (4, 0));
}

#[test]
fn an_idempotent_request_outlives_its_server() {
    let (dying, other) = (dying_server(), HttpServer::start("other"));
    let (_lb, front) = in_order().server(&dying).server(&other).start();
    for method in ["GET", "HEAD", "OPTIONS", "PUT", "DELETE"] {
        assert_eq!(
            request(front, method, "/", &[], b"").status,
            200,
            "{method}"
        );
        let seen = other.last_request();
        assert_eq!(seen.all("x-forwarded-for"), ["127.0.0.1"]);
        assert_eq!(seen.all("via").join(",").matches("evenkeel").count(), 1);
    }
}

#[test]
fn a_body_is_replayed_up_to_64_kib() {
    let (dying, other) = (dying_server(), HttpServer::start("other"));
    let (_lb, front) = in_order().server(&dying).server(&other).start();
    let body = pattern(65_536);
    assert!(request(front, "PUT", "/echo", &[], &body).body == body);
    let chunked = [("Transfer-Encoding", "chunked")];
    let chunks = b"2\r\nab\r\n2\r\ncd\r\n0\r\n\r\n";
    assert_eq!(
        request(front, "PUT", "/echo", &chunked, chunks).text(),
        "abcd"
    );
    assert_own_answer(&request(front, "PUT", "/", &[], &pattern(65_537)), 502);
    assert_eq!(other.request_count(), 2);
}

#[test]
fn an_answer_that_has_begun_is_not_retried() {
    let cut = answering_once("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nhalf");
    let other = HttpServer::start("other");
    let (_lb, front) = in_order().server(&cut).server(&other).start();
    assert!(!try_get(front, "/").is_ok_and(|answer| answer.status == 200));
    assert_eq!(other.accepted(), 0);
}

#[test]
fn retries_count_further_servers_each_tried_once() {
    for (setup, tried) in [
        (in_order(), [1, 1, 1, 0]),
        (in_order().pool("retries = 0"), [1, 0, 0, 0]),
        (in_order().pool("retries = 9"), [1, 1, 1, 1]),
    ] {
        let servers = [(); 4].map(|()| dying_server());
        let (_lb, front) = servers.iter().fold(setup, |s, at| s.server(at)).start();
        assert_own_answer(&get(front, "/"), 502);
        assert_eq!(servers.each_ref().map(TcpServer::accepted), tried);
    }
}

#[test]
fn listed_statuses_are_retried_for_idempotent_requests() {
    let [a, b] = ["a", "b"].map(HttpServer::start);
    let setup = in_order().server(&a).server(&b);
    let (_lb, front) = setup.pool("retry_status = ['502-503']").start();
    a.set_status(503);
    assert_eq!(get(front, "/").text(), "b");
    assert_eq!(request(front, "PUT", "/echo", &[], b"body").text(), "body");
    assert_eq!(b.last_request().text(), "body");
    assert_eq!(request(front, "POST", "/", &[], b"pay").status, 503);
    a.set_status(500);
    assert_eq!(get(front, "/").status, 500);
    assert_eq!(b.request_count(), 2);
}

#[test]
fn the_last_tries_answer_goes_to_the_client() {
    let [a, b] = ["a", "b"].map(HttpServer::start);
    a.set_status(503);
    b.set_status(502);
    // The first runs out of retries, the second out of servers.
    for retries in ["retries = 1", "retries = 5"] {
        let setup = in_order().server(&a).server(&b).pool(retries);
        let (_lb, front) = setup.pool("retry_status = '5xx'").start();
        let answer = get(front, "/");
        assert_eq!((answer.status, &*answer.text()), (502, "b"), "{retries}");
    }
}

#[test]
fn by_default_no_status_is_retried() {
    let [a, b] = ["a", "b"].map(HttpServer::start);
    a.set_status(503);
    let (_lb, front) = in_order().server(&a).server(&b).start();
    assert_eq!(get(front, "/").text(), "a");
    assert_eq!(b.accepted(), 0);
}

#[test]
fn every_try_is_sent_the_same_head() {
    let (tell, told) = mpsc::channel();
    let listening = |answers: bool| {
        let tell = tell.clone();
        TcpServer::start(move |stream| {
            let mut conn = Conn::new(stream);
            let request = conn.read_request_head()?;
            let mut fields = request.headers.clone();
            fields.sort();
            tell.send((request.target.clone(), fields)).unwrap();
            conn.try_send(if answers {
                response_bytes(204, &[], b"")
            } else {
                Vec::new()
            })
        })
    };
    let servers = [false, false, true].map(listening);
    let setup = servers
        .iter()
        .fold(in_order(), |setup, next| setup.server(next));
    let (_lb, front) = setup.listener("max_header_size = '200KiB'").start();
    // With ours, these are more fields and more bytes than a parser takes by default.
    let names: Vec<_> = (0..90).map(|nth| format!("x-fILLer-{nth}")).collect();
    let long = "v".repeat(1500);
    let mut fields: Vec<_> = names.iter().map(|name| (&**name, &*long)).collect();
    fields.extend([
        ("eTAG", "1"),
        ("Etag", "2"),
        ("Empty", ""),
        ("Wide", "é\té"),
    ]);
    fields.extend([("TE", "trailers"), ("Connection", "TE")]);
    let assert_alike = || {
        let tries = [(); 3].map(|()| told.recv_timeout(PATIENCE).unwrap());
        assert!(tries[0] == tries[1] && tries[0] == tries[2]);
        assert_eq!(tries[2].0, "/a/../b%2f?c=d");
    };
    assert_eq!(
        request(front, "GET", "/a/../b%2f?c=d", &fields, b"").status,
        204
    );
    assert_alike();
    let client = H2Client::connect(front);
    let answer = client.try_request("DELETE", "/a/../b%2f?c=d", &[("te", "trailers")], b"");
    assert_eq!(answer.unwrap().status, 204);
    assert_alike();
}
