//! Changing the real process while it carries traffic: reload, upgrade and stop.

#[path = "../support/role_server.rs"]
mod role_server;
#[path = "../support/mod.rs"]
mod support;

mod closing;
mod first_probe;
mod logs;
mod names;
mod notify;
mod primary;
mod probe;
mod reload;
mod removal;
mod replacement;
mod restart;
mod rotation;
mod sharing;
mod signals;
mod state;
mod state_disk;
mod stop;
mod stop_delay;
mod under_load;
mod upgrade;

use std::net::{SocketAddr, TcpStream};

use support::*;

/// The name of the [`TcpServer::named`] that a new connection reaches.
#[track_caller]
fn name_behind(front: SocketAddr) -> String {
    read_name(&mut connect(front)).unwrap()
}

/// A connection that has reached a [`TcpServer::named`] or an echo server.
#[track_caller]
fn established(front: SocketAddr, greeting: Option<&str>) -> TcpStream {
    let mut stream = connect(front);
    if let Some(name) = greeting {
        assert_eq!(read_name(&mut stream).unwrap(), name);
    }
    assert_echoes(&mut stream);
    stream
}

#[track_caller]
fn wait_until_refused(front: SocketAddr) {
    eventually("the port closes", || try_connect(front).is_err());
}

/// Starts with changes allowed over the admin address, for [`post`].
#[track_caller]
fn start_with_token(setup: &Setup) -> Evenkeel {
    setup.launch().file("token", "secret\n").start()
}

const TOKEN_FILE: &str = "admin.token_file = 'token'";
const BEARER: [(&str, &str); 2] = [
    ("Authorization", "Bearer secret"),
    ("Content-Type", "application/json"),
];

#[track_caller]
fn post(lb: &Evenkeel, action: &str) -> Response {
    lb.api("POST", &format!("/api/v1/{action}"), &BEARER, "")
}
