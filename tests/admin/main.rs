//! The admin API, the commands that use it, the metrics and the status page.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod alerts;
mod api;
mod browser;
mod commands;
mod compression;
mod connections;
mod events;
mod finding;
mod metrics;
mod monitoring;
mod page;
mod rolling;
mod status;
mod upgrades;

use std::net::SocketAddr;

use support::*;

const TOKEN: &str = "open-sesame";
const BEARER: (&str, &str) = ("Authorization", "Bearer open-sesame");
/// Awkward in a URL, a label, JSON and HTML alike.
const ODD_NAME: &str = r#"<img src=x onerror=alert(1)> a/b?c%20 \" \\ \n é\"#;
const WARNING: &str = "192.0.2.1 is not an address of this host";

/// An HTTP listener, and a pool `web` with a breaker and the servers `a` and `b`.
struct Site {
    lb: Evenkeel,
    front: SocketAddr,
    a: HttpServer,
    b: HttpServer,
    config: String,
}

impl Site {
    fn start() -> Self {
        Self::with("admin.token_file = 'token'")
    }

    /// `top` holds top-level keys.
    fn with(top: &str) -> Self {
        let (a, b) = (HttpServer::start("a"), HttpServer::start("b"));
        let front = free_address();
        let config = format!(
            r#"
            workers = 1
            {top}
            [listeners.front]
            protocol = "http"
            address = "{front}"
            pool = "web"
            [pools.web]
            servers = [{{ name = "a", address = "{a}" }}, {{ name = "b", address = "{b}" }}]
            check = {{ interval = "50ms", timeout = "10s" }}
            breaker = {{}}
            "#
        );
        let lb = Launch::new(&config)
            .file("token", format!("{TOKEN}\n"))
            .start();
        lb.wait_for_health("web", "a", "healthy");
        lb.wait_for_health("web", "b", "healthy");
        Self {
            lb,
            front,
            a,
            b,
            config,
        }
    }

    /// A file that loads, and draws [`WARNING`].
    fn config_with_warning(&self) -> String {
        let check = "{ type = 'tcp', source = '192.0.2.1' }";
        format!(
            "{}\n[pools.'{ODD_NAME}']\nservers = '{}'\ncheck = {check}",
            self.config, self.a
        )
    }

    /// A call with the token on a server of `web`.
    fn change(&self, method: &str, server: &str, body: &str) -> Response {
        self.lb.api(method, &server_path(server), &[BEARER], body)
    }
}

/// A listener and its pool `web`, which takes one primary, of two mock Redis servers that both are.
fn two_primaries() -> (Evenkeel, [TcpServer; 2]) {
    use std::io::{Read, Write};
    let servers = [(); 2].map(|()| {
        TcpServer::start(|mut stream| {
            stream.write_all(b"$11\r\nrole:master\r\n+PONG\r\n")?;
            stream.read_to_end(&mut Vec::new()).map(drop)
        })
    });
    let ([a, b], front) = (&servers, free_address());
    let lb = Evenkeel::start_alive(&format!(
        "workers = 1
        listeners.front = {{ protocol = 'tcp', address = '{front}', pool = 'web' }}
        [pools.web]
        servers = [{{ name = 'a', address = '{a}' }}, {{ name = 'b', address = '{b}' }}]
        check = {{ type = 'redis', role = 'primary', initial = 'first_probe', interval = '50ms', timeout = '20s' }}"
    ));
    lb.wait_for_metric("evenkeel_pool_primaries", &[("pool", "web")], 2.0);
    (lb, servers)
}

/// A listener with a split, a rate limit that has refused a request, and a pool with a queue.
struct Crowded {
    lb: Evenkeel,
    front: SocketAddr,
    server: HttpServer,
}

impl Crowded {
    fn start() -> Self {
        let (server, front) = (HttpServer::start("a"), free_address());
        let lb = Evenkeel::start(&format!(
            "workers = 1
            [listeners.front]
            protocol = 'http'
            address = '{front}'
            pool = 'stable'
            routes = [
                {{ path = '/split', split = {{ stable = 95, canary = 5 }} }},
                {{ path = '/once', pool = 'canary', rate_limit = {{ rate = 1, per = '1h' }} }},
            ]
            [pools]
            stable = {{ servers = '{server}', check.type = 'none', max_connections = 1, queue.timeout = '1m' }}
            canary = {{ servers = '{server}', check.type = 'none' }}"
        ));
        assert_eq!([0, 1].map(|_| get(front, "/once").status), [200, 429]);
        Self { lb, front, server }
    }

    /// Sends two slow requests, so that one waits in the queue for a while.
    fn fill(&self) -> [std::net::TcpStream; 2] {
        use std::io::Write;
        self.server.set_delay(ms(2000));
        let clients = [connect(self.front), connect(self.front)];
        for mut client in &clients {
            client
                .write_all(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
                .unwrap();
        }
        clients
    }
}

fn server_path(name: &str) -> String {
    let name: String = name.bytes().map(|byte| format!("%{byte:02x}")).collect();
    format!("/api/v1/pools/web/servers/{name}")
}

/// A pool `web` of servers `s0`, `s1` and so on, which nothing probes or calls.
fn unchecked_pool(count: usize) -> String {
    let (front, address) = (free_address(), free_address());
    let servers: String = (0..count)
        .map(|index| format!("{{ name = 's{index}', address = '{address}' }},\n"))
        .collect();
    format!(
        "workers = 1
        listeners.front = {{ protocol = 'http', address = '{front}', pool = 'web' }}
        [pools.web]
        check.type = 'none'
        servers = [{servers}]\n"
    )
}

#[track_caller]
fn assert_refused(answer: &Response, status: u16, words: &str) {
    assert_eq!(answer.status, status, "{}", answer.text());
    let body = answer.json();
    let errors = body["errors"].as_array().expect("a list of errors");
    let says = |error: &serde_json::Value| error.as_str().unwrap().contains(words);
    assert!(errors.iter().any(says), "no {words:?} in {body}");
}
