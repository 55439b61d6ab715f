//! Traffic through the real binary: TCP, UDP, TLS and HTTP, and what it records about them.

#[path = "../support/mod.rs"]
mod support;

mod access_log;
mod admission;
mod authentication;
mod blame;
mod chunks;
mod closing;
mod command_line;
mod compression;
mod early;
mod expectations;
mod fields;
mod framing;
mod headers;
mod http1;
mod http2;
mod large_bodies;
mod leniency;
mod limits;
mod metrics;
mod pairings;
mod peers;
mod persistence;
mod proxy_protocol;
mod rate_limits;
mod raw2;
mod refusals;
mod retries;
mod shared_cookies;
mod sharing;
mod sockets;
mod stalls;
mod steady;
mod sticky;
mod streaming;
mod streams;
mod syntax;
mod targets;
mod tcp;
mod tls;
mod translation;
mod udp;
mod udp_errors;
mod unreachable;
mod uploads;

use support::{Evenkeel, Response};

/// Asserts that evenkeel made this answer itself: short, with a cause, and with no address.
#[track_caller]
fn assert_own_answer(answer: &Response, status: u16) {
    assert_eq!(answer.status, status, "{answer:?}");
    let cause = answer.header("proxy-status").unwrap_or_default();
    assert!(cause.starts_with("evenkeel; error="), "{answer:?}");
    assert!(answer.body.len() < 512, "{answer:?}");
    let shown = format!("{:?} {}", answer.headers, answer.text());
    assert!(!shown.contains("127.0.0.1"), "{shown}");
}

#[track_caller]
fn wait_for_rejections(lb: &Evenkeel, reason: &str, count: u32) {
    let labels = [("listener", "front"), ("reason", reason)];
    lb.wait_for_metric("evenkeel_listener_rejected_total", &labels, count.into());
}

#[track_caller]
fn wait_for_connections(lb: &Evenkeel, count: u32) {
    let labels = [("listener", "front")];
    lb.wait_for_metric("evenkeel_listener_connections", &labels, count.into());
}

/// Whether a connection is refused, closed or reset before it yields a byte.
fn is_turned_away(connection: std::io::Result<std::net::TcpStream>) -> bool {
    match connection {
        Ok(mut stream) => support::is_closed(&mut stream),
        Err(error) => !support::is_timeout(&error),
    }
}

/// Writes until the peer has taken nothing for a while.
fn fill(stream: &mut std::net::TcpStream) -> std::io::Result<()> {
    stream.set_write_timeout(Some(support::ms(300)))?;
    match std::io::copy(&mut std::io::repeat(0), stream) {
        Err(error) if !support::is_timeout(&error) => Err(error),
        _ => Ok(()),
    }
}

/// Runs `work` while the process is stopped, so that it finds all that `work` sent at once.
fn while_paused(lb: &Evenkeel, work: impl FnOnce()) {
    lb.signal(support::Signal::STOP);
    support::eventually("every thread has stopped", || {
        let mut threads = std::fs::read_dir(format!("/proc/{}/task", lb.pid())).unwrap();
        threads.all(|it| support::read_text(it.unwrap().path().join("stat")).contains(") T "))
    });
    work();
    lb.signal(support::Signal::CONT);
}
