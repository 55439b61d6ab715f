//! `rate_limit` and `max_connections_per_client`.

use std::io::Write;

use serde_json::{Value, json};

use crate::{
    assert_own_answer, is_turned_away, pairings::*, support::*, wait_for_connections,
    wait_for_rejections,
};

fn hourly(rate: u32) -> String {
    format!("rate_limit = {{ rate = {rate}, per = '1h' }}")
}

fn logging(protocol: &str) -> Setup {
    Setup::new(protocol).top("log.access = 'access.log'")
}

/// The first line of the access log with this reason.
#[track_caller]
fn refusal(lb: &Evenkeel, reason: &str) -> Value {
    wait_for("the refusal is logged", || {
        let log = read_text(lb.path("access.log"));
        let mut lines = (log.lines()).filter_map(|line| serde_json::from_str::<Value>(line).ok());
        lines.find(|line| line["reason"] == reason)
    })
}

#[test]
fn requests_are_limited_across_workers_and_keep_their_connection() {
    let server = HttpServer::start("a");
    let setup = logging("http").top("workers = 2").listener(&hourly(6));
    let (lb, front) = setup.server(&server).start();
    assert_eq!([front; 6].map(|front| get(front, "/").status), [200; 6]);
    for version in VERSIONS {
        let mut client = Client::open(version, front);
        for _ in 0..2 {
            let refused = client.get("/", &[]);
            assert_own_answer(&refused, 429);
            let wait: u32 = refused.header("retry-after").unwrap().parse().unwrap();
            assert!((500..=600).contains(&wait), "{wait}");
        }
    }
    assert_eq!(server.request_count(), 6);
    let mut other = Conn::new(connect_from("127.0.0.2", front));
    assert_eq!(other.get("/").status, 200);

    let line = refusal(&lb, "rate_limit");
    assert!(
        line["status"] == 429 && line["limit"] == "rate_limit",
        "{line}"
    );
    lb.wait_for_metric(
        "evenkeel_limit_refused_total",
        &[("limit", "rate_limit")],
        4.0,
    );
    lb.wait_for_log("refusing a client that is at its rate_limit");
    let status = lb.get("/api/v1/status").json();
    let client = &status["listeners"][0]["limits"][0]["refused_clients"][0];
    assert!(
        client["address"] == "127.0.0.1" && client["refused"] == 4,
        "{status}"
    );
}

#[test]
fn a_routes_limit_and_its_listeners_both_apply() {
    let server = HttpServer::start("a");
    let routes = format!(
        "routes = [{{ path = '/b', redirect.to = '/' }}, {{ path = '/a', pool = 'back', {} }}]",
        hourly(1)
    );
    let setup = logging("http").listener(&hourly(4)).listener(&routes);
    let (lb, front) = setup.server(&server).start();
    let statuses = ["/a", "/a", "/b", "/", "/b", "/"].map(|path| get(front, path).status);
    assert_eq!(statuses, [200, 429, 308, 200, 429, 429]);
    assert_eq!(refusal(&lb, "rate_limit")["limit"], "routes[1].rate_limit");
    let labels = [("limit", "routes[1].rate_limit")];
    lb.wait_for_metric("evenkeel_limit_refused_total", &labels, 1.0);
}

#[test]
fn a_forwarded_client_is_limited_and_gets_the_error_page() {
    let routes = format!(
        "routes = [{{ method = 'GET', respond.body = 'a', {} }}]",
        hourly(1)
    );
    let setup = Setup::new("http")
        .listener(&routes)
        .listener("error_pages.429 = 'wait.html'");
    let setup = setup
        .listener("client_address = 'forwarded'")
        .listener("trusted_proxies = '127.0.0.1'");
    let lb = setup.launch().file("wait.html", "later").start_alive();
    let from = |client| request(setup.front, "GET", "/", &[("X-Forwarded-For", client)], b"");
    assert_eq!(
        ["192.0.2.1", "192.0.2.2"].map(|client| from(client).status),
        [200; 2]
    );
    // The new route differs only in its conditions, and must not take over the counts.
    let first = format!("[{{ method = 'PUT', respond.body = 'b', {} }}, ", hourly(1));
    lb.reload(&setup.listener(&routes.replacen('[', &first, 1)).text());
    let refused = from("192.0.2.1");
    assert_eq!((refused.status, &*refused.text()), (429, "later"));
    assert!(refused.header("retry-after").is_some());
}

#[test]
fn a_header_or_a_cookie_names_the_client_and_else_its_address() {
    let server = HttpServer::start("a");
    for (by, header, before) in [
        ("header:X-Key", "x-key", ""),
        ("cookie:id", "cookie", "b=1; id="),
    ] {
        let limit = format!("rate_limit = {{ rate = 1, per = '1h', by = '{by}' }}");
        let (lb, front) = Setup::new("http").listener(&limit).server(&server).start();
        lb.wait_for_log("a client can avoid this limit");
        let send = |key| {
            request(
                front,
                "GET",
                "/",
                &[(header, &format!("{before}{key}"))],
                b"",
            )
        };
        let statuses = ["hunter2", "hunter2", "127.0.0.1", ""].map(|key| send(key).status);
        assert_eq!(statuses, [200, 429, 200, 200]);
        assert_eq!(get(front, "/").status, 429);
        assert!(!(lb.get("/api/v1/status").text() + &lb.log()).contains("hunter2"));
    }
}

#[test]
fn a_reload_keeps_the_counts_unless_it_changes_the_limit() {
    let server = HttpServer::start("a");
    let setup = Setup::new("http").listener(&hourly(1)).server(&server);
    let (lb, front) = setup.start();
    assert_eq!(get(front, "/").status, 200);
    lb.reload(&setup.listener("debug_headers = true").text());
    assert_eq!(get(front, "/").status, 429);
    lb.reload(&setup.listener(&hourly(2)).text());
    assert_eq!(
        [front; 3].map(|front| get(front, "/").status),
        [200, 200, 429]
    );
}

#[test]
fn new_connections_are_limited_by_the_listener_and_by_a_route() {
    let server = TcpServer::echo();
    let setup = logging("tcp").listener(&hourly(2)).server(&server);
    let (lb, front) = setup.start();
    [front; 2].map(connect).iter_mut().for_each(assert_echoes);
    assert!(is_turned_away(try_connect(front)));
    assert_echoes(&mut connect_from("127.0.0.2", front));
    wait_for_rejections(&lb, "rate_limit", 1);
    assert_eq!(refusal(&lb, "rate_limit")["limit"], "rate_limit");

    let routes = format!("routes = [{{ pool = 'back', {} }}]", hourly(1));
    let (lb, front) = logging("tcp").listener(&routes).server(&server).start();
    assert_echoes(&mut connect(front));
    let mut second = connect(front);
    second.write_all(b"not TLS").unwrap();
    assert!(is_closed(&mut second));
    assert_eq!(refusal(&lb, "rate_limit")["limit"], "routes[0].rate_limit");
}

#[test]
fn new_udp_sessions_are_limited_and_open_ones_go_on() {
    let server = UdpServer::echo();
    let per_client = "max_connections_per_client";
    for (key, reason) in [
        (hourly(1), "rate_limit"),
        (format!("{per_client} = 1"), per_client),
    ] {
        let (lb, front) = Setup::new("udp").listener(&key).server(&server).start();
        let (first, second) = (UdpClient::connect(front), UdpClient::connect(front));
        assert_eq!(first.ask("a"), "a");
        second.send("b");
        wait_for_rejections(&lb, reason, 1);
        assert_eq!(first.ask("c"), "c");
        assert_eq!(UdpClient::connect_from("127.0.0.2", front).ask("d"), "d");
    }
}

#[test]
fn an_upgrade_refuses_no_udp_session_that_it_inherits() {
    let server = UdpServer::echo();
    let setup = Setup::new("udp").server(&server);
    let (lb, front) = setup.start();
    let clients = [front; 3].map(UdpClient::connect);
    let all_are_served = || (clients.iter()).for_each(|client| assert_eq!(client.ask("a"), "a"));
    all_are_served();
    let limited = setup
        .listener(&hourly(1))
        .listener("max_connection_rate = 1");
    lb.rewrite(&limited.listener("max_connections_per_client = 2").text());
    let old = lb.pid();
    lb.upgrade();
    lb.wait_for_exit_of(old);
    all_are_served();
    UdpClient::connect(front).send("b");
    wait_for_rejections(&lb, "max_connections_per_client", 1);
}

#[test]
fn a_clients_connections_are_limited_across_workers_and_reloads() {
    let server = TcpServer::echo();
    let setup = logging("tcp").top("workers = 2").server(&server);
    let (lb, front) = setup.listener("max_connections_per_client = 4").start();
    let mut open = Vec::from([front; 4].map(connect));
    open.iter_mut().for_each(assert_echoes);
    assert!((0..8).all(|_| is_turned_away(try_connect(front))));
    wait_for_rejections(&lb, "max_connections_per_client", 8);
    assert_echoes(&mut connect_from("127.0.0.2", front));

    lb.reload(&setup.listener("max_connections_per_client = 3").text());
    assert!(is_turned_away(try_connect(front)));
    open.iter_mut().for_each(assert_echoes);
    open.truncate(2);
    wait_for_connections(&lb, 2);
    assert_echoes(&mut connect(front));

    let client = refusal(&lb, "max_connections_per_client")["client"].to_string();
    assert!(client.contains("127.0.0.1:"), "{client}");
    let status = lb.get("/api/v1/status").json();
    let limit = &status["listeners"][0]["limits"][0];
    assert_eq!(
        [&limit["connections"], &limit["refused"]],
        [&json!(3), &json!(9)]
    );
}

#[test]
fn a_proxy_header_names_the_client_and_ipv6_counts_by_64() {
    let server = TcpServer::echo();
    let setup = logging("tcp").listener("accept_proxy_protocol = '127.0.0.1'");
    let setup = setup.listener("max_connections_per_client = 1");
    let (lb, front) = setup.server(&server).start();
    let from = |client: &str| {
        let mut stream = connect(front);
        let header = format!("PROXY TCP6 {client} fd00::9 4000 443\r\n");
        stream.write_all(header.as_bytes()).unwrap();
        stream
    };
    let mut open = ["fd00:0:0:1::1", "fd00:0:0:2::1"].map(from);
    open.iter_mut().for_each(assert_echoes);
    assert!(is_closed(&mut from("fd00:0:0:1::2")));
    let line = refusal(&lb, "max_connections_per_client");
    assert_eq!(line["client"], "[fd00:0:0:1::2]:4000");
}

#[test]
#[ignore = "run by make test-system"]
fn the_recipes_work_with_curl() {
    for heading in ["Rate-limit a client", "Limit each API key"] {
        let recipe = Recipe::read("rate-limits.md", heading);
        let _server = recipe.server(9001, "a");
        recipe.run_console(&recipe.launch().start());
    }
}
