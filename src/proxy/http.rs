//! `http` and `https` listeners.
//!
//! `server1` and `server2` speak to clients, `link1` and `link2` to servers, and `exchange` takes
//! one request from the first to the second.

mod attempt;
mod client;
mod exchange;
mod flow;
mod forward;
mod frames;
mod headers;
mod inspect;
mod interim;
mod link1;
mod link2;
mod problem;
mod record;
mod reply;
mod reread;
mod server1;
mod server2;
mod service1;
mod sticky;
mod stream2;
mod upload;
mod warm;
mod wire;

use std::rc::Rc;

use tokio::task::spawn_local;

pub use {attempt::Opening, link1::Link1, link2::Link2};

use super::accept::Caller;
use crate::net::Stream;
use client::Client;

type Error = Box<dyn std::error::Error + Send + Sync>;

/// Starts the task that serves a connection.
pub fn serve(stream: Stream, caller: Caller) {
    let http2 =
        matches!(&stream, Stream::Tls(tls) if tls.get_ref().1.alpn_protocol() == Some(b"h2"));
    let client = Rc::new(Client::new(stream, caller));
    if http2 {
        spawn_local(server2::serve(client));
    } else {
        spawn_local(server1::serve(client));
    }
}
