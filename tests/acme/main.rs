//! Certificates by ACME, through the real binary: against a mock authority, and against pebble.

mod authority;
mod challenges;
mod config;
mod orders;
mod pebble;
mod storage;
#[path = "../support/mod.rs"]
mod support;

use std::{net::SocketAddr, path::PathBuf, time::UNIX_EPOCH};

use serde_json::Value;
use tempfile::TempDir;

use authority::Authority;
use support::*;

const ORDERS: &str = "evenkeel_acme_orders_total";
const FAILING: &str = "evenkeel_acme_failing_names";
const HOUR: i64 = 3600;

/// What outlives a process: the authority, the storage, the addresses and a server.
struct Site {
    authority: Authority,
    storage: TempDir,
    https: SocketAddr,
    http: SocketAddr,
    server: HttpServer,
}

impl Site {
    fn new() -> Self {
        Self {
            authority: Authority::start(),
            storage: temp_dir(),
            https: free_address(),
            http: free_address(),
            server: HttpServer::start("a"),
        }
    }

    /// It ends in the `https` listener's table.
    fn config(&self, names: &[&str]) -> String {
        let Self {
            https,
            http,
            server,
            ..
        } = self;
        let (directory, storage) = (self.authority.directory(), self.storage.path().join("acme"));
        format!(
            r#"
            acme = {{ accept_terms = true, storage = {storage:?}, directory = "{directory}", ca = "ca.pem" }}
            pools.web = {{ servers = ["{server}"], check.type = "none" }}
            [listeners.plain]
            protocol = "http"
            address = "{http}"
            routes.redirect.to = "https://{{host}}{{uri}}"
            [listeners.web]
            protocol = "https"
            address = "{https}"
            pool = "web"
            tls.acme = {names:?}
            "#
        )
    }

    fn launch(&self, config: &str) -> Launch {
        Launch::new(config).file("ca.pem", &self.authority.server_ca)
    }

    fn start(&self, names: &[&str]) -> Evenkeel {
        self.launch(&self.config(names)).start()
    }

    /// The authority's folder in the storage.
    fn folder(&self) -> PathBuf {
        let name = storage::folder_name("127.0.0.1", &self.authority.directory());
        self.storage.path().join("acme").join(name)
    }

    fn shown(&self, name: &str) -> Option<Vec<u8>> {
        shown(&self.authority.root, self.https, name)
    }

    #[track_caller]
    fn wait_for_certificate(&self, name: &str) -> Vec<u8> {
        wait_for(&format!("a certificate for {name}"), || self.shown(name))
    }
}

/// The certificate that a client is shown, if it can verify it.
fn shown(root: &str, front: SocketAddr, name: &str) -> Option<Vec<u8>> {
    let stream = TlsClient::trusting(root).connect(front, name).ok()?;
    Some(stream.conn.peer_certificates()?[0].to_vec())
}

/// The API's view of a name.
fn status(lb: &Evenkeel, name: &str) -> Value {
    let all = lb.get("/api/v1/status").json()["acme"].take();
    let found = all.as_array().unwrap().iter().find(|it| it["name"] == name);
    found.cloned().unwrap_or_default()
}

#[track_caller]
fn wait_for_error(lb: &Evenkeel, name: &str, text: &str) {
    eventually(&format!("{name} fails with {text:?}"), || {
        let status = status(lb, name);
        status["ordering"] == false && status["error"].as_str().is_some_and(|it| it.contains(text))
    });
}

fn seconds_to_next_order(lb: &Evenkeel, name: &str) -> i64 {
    let status = status(lb, name);
    let next: jiff::Timestamp = status["next_order"].as_str().unwrap().parse().unwrap();
    next.as_second() - now()
}

fn now() -> i64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}
