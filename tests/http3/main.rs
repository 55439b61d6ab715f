//! HTTP/3 through the real binary.

#[path = "../support/mod.rs"]
mod support;

mod client;
mod lifecycle;
mod limits;
mod overload;
mod peers;
mod requests;
mod sockets;

use std::fmt::Display;

use client::*;
use support::*;

/// An `https` listener with HTTP/3, in front of `server`.
fn site(server: impl Display) -> Setup {
    Setup::new("https").listener("http3 = true").server(server)
}

#[track_caller]
fn wait_for_count(lb: &Evenkeel, name: &str, count: u32) {
    let name = format!("evenkeel_listener_{name}");
    lb.wait_for_metric(&name, &[("listener", "front")], count.into());
}

#[track_caller]
fn wait_for_rejections(lb: &Evenkeel, reason: &str, count: u32) {
    let labels = [("listener", "front"), ("reason", reason)];
    lb.wait_for_metric("evenkeel_listener_rejected_total", &labels, count.into());
}

/// The first line of an access log on standard output that holds `text`.
#[track_caller]
fn logged(lb: &Evenkeel, text: &str) -> serde_json::Value {
    wait_for("a line in the access log", || {
        let log = lb.stdout();
        serde_json::from_str(log.lines().find(|line| line.contains(text))?).ok()
    })
}
