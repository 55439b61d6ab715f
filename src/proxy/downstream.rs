//! `http` and `https` listeners: reads requests from clients, and starts an exchange for each.

mod close;
mod http1;
mod http2;
pub mod http3;
mod window;

use tokio::task::spawn_local;

use super::{
    exchange::{HttpClient, ProxyError},
    handover::batch::SavedHttp1,
    listener::Client,
    stream::Transport,
};
use crate::net::Stream;

/// Starts the task that serves a connection.
pub fn serve(stream: Stream, client: Client) {
    let is_http2 =
        matches!(&stream, Stream::Tls(tls) if tls.get_ref().1.alpn_protocol() == Some(b"h2"));
    let (client, transport) = prepare(stream, client);
    if is_http2 {
        spawn_local(http2::serve(client, transport));
    } else {
        spawn_local(http1::Connection::new(client, transport).serve());
    }
}

/// Goes on with an HTTP/1 connection that an old process had, and has read `input` from.
pub fn resume(stream: Stream, client: Client, saved: &SavedHttp1, input: &[u8]) {
    let (client, transport) = prepare(stream, client);
    let mut connection = http1::Connection::new(client, transport);
    connection.restore(saved, input);
    spawn_local(connection.serve());
}

pub fn refuse_plain_http(stream: Stream, client: Client) {
    let (client, transport) = prepare(stream, client);
    spawn_local(http1::Connection::new(client, transport).refuse(ProxyError::PLAIN_HTTP));
}

fn prepare(stream: Stream, client: Client) -> (HttpClient, Transport) {
    let traffic = client.listener().traffic.clone();
    let chain = match &stream {
        Stream::Tls(tls) => tls.get_ref().1.peer_certificates(),
        Stream::Plain(_) => None,
    };
    let certificate = chain.and_then(<[_]>::first).map(|der| &**der);
    let client = HttpClient::new(client, !stream.is_plain(), certificate);
    (client, Transport::new(stream, Some(traffic)))
}
