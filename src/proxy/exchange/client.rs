//! What the requests of one client connection share.

use std::cell::Cell;

use http::HeaderValue;
use tokio_rustls::TlsStream;

use crate::{
    config,
    http::forwarding::Sender,
    net::Stream,
    proxy::{
        listener::{Client, within},
        upstream::PrivateConnections,
    },
    tls,
};

pub struct HttpClient {
    pub tcp: Client,
    /// Unique on this worker.
    pub id: u64,
    pub is_tls: bool,
    pub private: PrivateConnections,
    address: Box<str>,
    subject: Option<Box<HeaderValue>>,
}

impl HttpClient {
    pub fn new(tcp: Client, stream: &Stream) -> Self {
        thread_local!(static NEXT_ID: Cell<u64> = const { Cell::new(0) });
        let subject = match stream {
            Stream::Tls(tls) => match &**tls {
                TlsStream::Server(tls) => tls::subject(tls.get_ref().1).map(Box::new),
                TlsStream::Client(_) => None,
            },
            Stream::Plain(_) => None,
        };
        Self {
            id: NEXT_ID.replace(NEXT_ID.get() + 1),
            is_tls: !stream.is_plain(),
            private: PrivateConnections::default(),
            address: tcp.ends.client.ip().to_string().into(),
            subject,
            tcp,
        }
    }

    pub(super) fn as_sender(&self, listener: &config::Listener) -> Sender<'_> {
        let ip = self.tcp.ends.client.ip();
        Sender {
            ip,
            address: &self.address,
            is_tls: self.is_tls,
            subject: self.subject.as_deref().map(HeaderValue::as_bytes),
            is_trusted: within(&listener.trusted_proxies, ip),
        }
    }
}
