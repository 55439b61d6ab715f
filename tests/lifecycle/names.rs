//! Servers that DNS names, while its answers change.

use std::sync::{
    Arc,
    atomic::{AtomicU8, Ordering::Relaxed},
};

use serde_json::{Value, json};

use crate::support::*;

/// Gives every name the one address 127.0.0.N, or with `None` stays silent.
fn nameserver(host: impl Fn() -> Option<u8> + Send + Sync + 'static) -> UdpServer {
    UdpServer::start(move |socket, query, peer| {
        let end = 12 + query[12..].iter().position(|&byte| byte == 0).unwrap() + 5;
        let mut reply = query[..end].to_vec();
        reply[2..12].copy_from_slice(&[0x81, 0x80, 0, 1, 0, 0, 0, 0, 0, 0]);
        if query[end - 3] == 1 {
            let Some(host) = host() else { return Ok(0) };
            reply[7] = 1;
            reply.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 1, 0, 4, 127, 0, 0, host]);
        }
        socket.send_to(&reply, peer)
    })
}

/// One whose answer the test sets; 0 is silence.
pub fn settable(first: u8) -> (UdpServer, Arc<AtomicU8>) {
    let host = Arc::new(AtomicU8::new(first));
    let answer = host.clone();
    let server = nameserver(move || Some(answer.load(Relaxed)).filter(|&host| host != 0));
    (server, host)
}

pub fn asking(nameserver: &UdpServer) -> Setup {
    let dns = format!("dns = {{ nameservers = '{nameserver}', refresh = '10ms' }}");
    Setup::new("tcp").top(&dns)
}

fn names(lb: &Evenkeel) -> Value {
    let pool = lb.pool("back");
    let servers = pool["servers"].as_array().unwrap().iter();
    servers.map(|server| server["name"].clone()).collect()
}

#[test]
fn a_chattering_name_holds_up_no_command_and_its_last_answer_stands() {
    let host = Arc::new(AtomicU8::new(2));
    let answer = host.clone();
    let flip = |host: u8| (host < 9).then_some(host ^ 1);
    let dns = nameserver(move || Some(answer.fetch_update(Relaxed, Relaxed, flip).unwrap_or(9)));
    let (lb, _) = asking(&dns).server("web.test:80").start();
    lb.wait_for_log("server removed");
    lb.cli(&["add", "back", "127.0.0.1:81"]).success();
    lb.cli(&["reload"]).success();
    host.store(9, Relaxed);
    let last = json!(["web.test@127.0.0.9:80", "127.0.0.1:81"]);
    eventually_eq("the servers", last, || names(&lb));
}

#[test]
fn a_name_that_an_operator_adds_is_followed_across_an_upgrade() {
    let (dns, host) = settable(2);
    let (lb, _) = asking(&dns).server("127.0.0.1:81").start();
    lb.cli(&["add", "back", "web.test:80"]).success();
    let wait_for_host = |host: u8| {
        let wanted = json!(["127.0.0.1:81", format!("web.test@127.0.0.{host}:80")]);
        eventually_eq("the servers", wanted, || names(&lb));
    };
    wait_for_host(2);
    host.store(0, Relaxed);
    let old = lb.pid();
    lb.upgrade();
    lb.wait_for_exit_of(old);
    wait_for_host(2);
    host.store(3, Relaxed);
    wait_for_host(3);
    lb.cli(&["remove", "back", "web.test:80"]).success();
    assert_eq!(names(&lb), json!(["127.0.0.1:81"]));
}
