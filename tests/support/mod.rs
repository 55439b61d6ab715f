//! Black-box test support: the real binary, mock servers and small blocking clients.
//!
//! ```ignore
//! #[path = "../support/mod.rs"]
//! mod support;
//! use support::*;
//!
//! let (a, front) = (HttpServer::start("a"), free_address());
//! let lb = Evenkeel::start(&format!(
//!     r#"
//!     workers = 1 # an exact order of servers holds only with one
//!     listeners.web = {{ protocol = "http", address = "{front}", pool = "web" }}
//!     pools.web = {{ servers = ["{a}"], check = {{ interval = "50ms", timeout = "2s" }} }}
//!     "#
//! ));
//! assert_eq!(get(front, "/").text(), "a");
//! a.set_healthy(false);
//! lb.wait_for_health("web", &a, "unhealthy");
//! lb.wait_for_log("status 503");
//! lb.wait_for_metric("evenkeel_pool_fail_open", &[("pool", "web")], 1.0);
//! lb.cli(&["drain", "web", &a.to_string()]).success();
//! ```
//!
//! | file | holds |
//! |---|---|
//! | `launch`, `instance` | [`Launch`] (files, wrapper, environment), [`Evenkeel`] (log, commands, signals) |
//! | `admin` | [`Evenkeel`]'s API calls and metrics |
//! | `ports` | [`free_address`], [`free_port`], [`free_ports`] |
//! | `http` | [`get`], [`request`], and [`Conn`] for either end of an HTTP/1.1 conversation |
//! | `http_server`, `tcp`, `udp` | [`HttpServer`], [`TcpServer`], [`UdpServer`], and socket helpers |
//! | `scripted`, `http2` | [`scripted_http`], [`Gate`], [`H2Client`], [`h2_server`] |
//! | `setup` | [`Setup`]: one listener and one pool, without writing the file |
//! | `recipe` | [`Recipe`]: a file and its commands, from a page of the manual |
//! | `tls` | [`Ca`], [`Cert`], [`TlsClient`], [`tls_accept`] |
//! | `process`, `netns` | [`run`], [`Daemon`], [`Netns`] |
//!
//! Servers print as their address. Everything started here stops when it is dropped, and a
//! failing test prints the logs. Helpers panic on failure; `try_` forms return the error.

// Each test binary uses its own part of this module.
#![allow(dead_code, unused_imports)]

mod admin;
mod http;
mod http2;
mod http_server;
mod instance;
mod launch;
mod netns;
mod ports;
mod process;
mod python;
mod recipe;
mod scripted;
mod setup;
mod tcp;
mod tls;
mod udp;

use std::{
    fmt::Debug,
    thread,
    time::{Duration, Instant},
};

pub use rustix::process::Signal;

pub use self::{
    admin::*, http::*, http_server::*, http2::*, instance::*, launch::*, netns::*, ports::*,
    process::*, python::*, recipe::*, scripted::*, setup::*, tcp::*, tls::*, udp::*,
};

/// How long any wait lasts before its test fails: far more than a loaded machine needs.
pub const PATIENCE: Duration = Duration::from_secs(20);

pub fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// Polls until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Polls until `look` finds something.
#[track_caller]
pub fn wait_for<T>(what: &str, look: impl FnMut() -> Option<T>) -> T {
    poll(look).unwrap_or_else(|| panic!("gave up waiting: {what}"))
}

/// Polls until `look` gives `wanted`, and shows the last value if it never does.
#[track_caller]
pub fn eventually_eq<T: PartialEq + Debug>(what: &str, wanted: T, mut look: impl FnMut() -> T) {
    if poll(|| (look() == wanted).then_some(())).is_none() {
        assert_eq!(look(), wanted, "gave up waiting: {what}");
    }
}

fn poll<T>(mut look: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + PATIENCE;
    let mut pause = ms(2);
    loop {
        let found = look();
        if found.is_some() || Instant::now() > deadline {
            return found;
        }
        thread::sleep(pause);
        pause = (pause * 2).min(ms(25));
    }
}

/// Bytes with no short period, so that a lost, repeated or moved piece shows.
pub fn pattern(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}
