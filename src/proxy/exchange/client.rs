//! What the requests of one client connection share.

use std::{cell::Cell, net::IpAddr};

use base64::{Engine, prelude::BASE64_STANDARD};
use http::HeaderValue;

use crate::{
    config,
    http::forwarding::Sender,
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
    certificate: Option<Box<Certificate>>,
}

/// The one that the client was verified by.
struct Certificate {
    subject: Option<HeaderValue>,
    base64: String,
}

impl HttpClient {
    /// `certificate` is the client's, in DER.
    pub fn new(tcp: Client, is_tls: bool, certificate: Option<&[u8]>) -> Self {
        thread_local!(static NEXT_ID: Cell<u64> = const { Cell::new(0) });
        let certificate = certificate.map(|der| {
            let (subject, base64) = (tls::subject(der), BASE64_STANDARD.encode(der));
            Box::new(Certificate { subject, base64 })
        });
        Self {
            id: NEXT_ID.replace(NEXT_ID.get() + 1),
            is_tls,
            private: PrivateConnections::default(),
            address: tcp.ends.client.ip().to_string().into(),
            certificate,
            tcp,
        }
    }

    /// In base64, or empty.
    pub(super) fn certificate(&self) -> &str {
        self.certificate.as_ref().map_or("", |it| &it.base64)
    }

    /// `client` is the address that counts as the client's.
    pub(super) fn as_sender(&self, listener: &config::Listener, client: IpAddr) -> Sender<'_> {
        let ip = self.tcp.ends.client.ip();
        Sender {
            ip,
            address: &self.address,
            client,
            is_tls: self.is_tls,
            subject: (self.certificate.as_ref())
                .and_then(|it| Some(it.subject.as_ref()?.as_bytes())),
            is_trusted: within(&listener.trusted_proxies, ip),
        }
    }
}
