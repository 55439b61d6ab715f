//! The manual's site against pebble, which really validates.

use std::fs;

use serde_json::json;

use crate::*;

const NAME: &str = "example.test";

struct Pebble {
    /// Verifies the certificates that it issues.
    root: String,
    /// Verifies its own server.
    server_ca: String,
    _running: (Daemon, Daemon, TempDir),
}

impl Pebble {
    /// It validates TLS-ALPN-01 at `tls`. Its certificates last `seconds`.
    fn start(recipe: &Recipe, tls: SocketAddr, seconds: u32) -> Self {
        let (dir, dns, management) = (temp_dir(), free_address(), free_address());
        let words = "dnsmasq --keep-in-foreground --log-facility=- --pid-file= \
                     --conf-file=/dev/null --no-resolv --no-hosts --bind-interfaces \
                     --listen-address=127.0.0.1 --local=/test/ --address=/test/127.0.0.1";
        let mut dnsmasq = command(&Vec::from_iter(words.split_whitespace()));
        let dnsmasq = Daemon::spawn(dnsmasq.arg(format!("--port={}", dns.port())));
        dnsmasq.wait_for_output("started");

        let ca = Ca::new("pebble's server");
        let config = json!({ "pebble": {
            "listenAddress": recipe.address(14000),
            "managementListenAddress": management,
            "certificate": "server.pem",
            "privateKey": "server.pem",
            "httpPort": recipe.address(5002).port(),
            "tlsPort": tls.port(),
            "certificateValidityPeriod": seconds,
        }});
        fs::write(dir.path().join("pebble.json"), config.to_string()).unwrap();
        fs::write(
            dir.path().join("server.pem"),
            ca.server(&["127.0.0.1"]).bundle(),
        )
        .unwrap();
        let pebble = Daemon::spawn(
            command(&[
                "pebble",
                "-config",
                "pebble.json",
                "-dnsserver",
                &dns.to_string(),
            ])
            .env("PEBBLE_VA_NOSLEEP", "1")
            .env("PEBBLE_AUTHZREUSE", "0")
            .env("PEBBLE_WFE_NONCEREJECT", "0")
            .current_dir(dir.path()),
        );
        wait_for_port(recipe.address(14000));
        wait_for_port(management);
        let stream = TlsClient::trusting(&ca.pem).connect(management, "127.0.0.1");
        Self {
            root: Conn::new(stream.unwrap()).get("/roots/0").text(),
            server_ca: ca.pem,
            _running: (pebble, dnsmasq, dir),
        }
    }

    /// Runs the manual's file, and sees a certificate come and be renewed under an open connection.
    fn obtain_and_renew(&self, recipe: &Recipe) -> Evenkeel {
        let (https, _server) = (recipe.address(5001), recipe.server(9001, "a"));
        let lb = recipe.launch().file("pebble.pem", &self.server_ca).start();
        let connect = || TlsClient::trusting(&self.root).connect(https, NAME).ok();
        let stream = wait_for("a certificate", connect);
        let first = stream.conn.peer_certificates().unwrap()[0].to_vec();
        let mut open = Conn::new(stream);
        eventually("a renewal", || {
            assert_eq!(open.get("/").text(), "a");
            shown(&self.root, https, NAME).is_some_and(|it| it != first)
        });
        assert_eq!(open.get("/").text(), "a");
        let redirect = request(recipe.address(5002), "GET", "/a?b", &[("Host", NAME)], b"");
        assert_eq!(
            redirect.header("location"),
            Some("https://example.test/a?b")
        );
        lb
    }
}

fn recipe() -> Recipe {
    Recipe::read("https.md", "With Let's Encrypt")
}

#[test]
#[ignore = "run by make test-system"]
fn it_obtains_and_renews_by_tls_alpn() {
    let recipe = recipe();
    let pebble = Pebble::start(&recipe, recipe.address(5001), 12);
    let lb = pebble.obtain_and_renew(&recipe);
    assert_eq!(lb.metric(ORDERS, &[("result", "error")]), 0.0);
}

#[test]
#[ignore = "run by make test-system"]
fn it_obtains_and_renews_by_http_where_tls_does_not_reach_it() {
    let (recipe, closing) = (recipe(), TcpServer::start(|_| Ok(())));
    let pebble = Pebble::start(&recipe, closing.address, 12);
    let lb = pebble.obtain_and_renew(&recipe);
    lb.wait_for_log("TLS-ALPN-01 failed");
    // The renewal begins with the challenge that worked.
    assert_eq!(lb.metric(ORDERS, &[("result", "error")]), 1.0);
}
