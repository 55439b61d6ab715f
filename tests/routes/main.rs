//! Conditions, denials, splits, header edits and pages, through the real binary.

mod client_address;
mod conditions;
mod headers;
mod pages;
mod split;
#[path = "../support/mod.rs"]
mod support;

use std::net::SocketAddr;

use serde_json::Value;
use support::*;

const LOG: &str = "log.access = 'access.log'";

fn get_with(front: SocketAddr, target: &str, headers: &[(&str, &str)]) -> Response {
    request(front, "GET", target, headers, b"")
}

fn get_from(source: &str, front: SocketAddr, target: &str, headers: &[(&str, &str)]) -> Response {
    Conn::new(connect_from(source, front)).request("GET", target, headers, b"")
}

/// The first line of the access log that is about this target.
#[track_caller]
fn logged(lb: &Evenkeel, target: &str) -> Value {
    wait_for("the request is logged", || {
        let log = read_text(lb.path("access.log"));
        let mut lines = log.lines().flat_map(serde_json::from_str::<Value>);
        lines.find(|line| line["path"] == target)
    })
}
