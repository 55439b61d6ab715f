//! TLS, routes and DNS, through the real binary.

mod alpn;
mod certificates;
mod clients;
mod dns;
mod folder;
mod openssl;
mod routes;
mod servers;
mod sni;
#[path = "../support/mod.rs"]
mod support;
mod trust;

use std::{fmt::Display, net::SocketAddr};

use rustls::{
    SupportedProtocolVersion,
    version::{TLS12, TLS13},
};
use support::*;

static VERSIONS: [&SupportedProtocolVersion; 2] = [&TLS12, &TLS13];

const ONE_CERTIFICATE: &str = r#"certificates = [{ chain = "a.pem" }]"#;

/// A pool of one server, with no check.
fn pool(name: &str, server: impl Display) -> String {
    format!("pools.{name} = {{ servers = [\"{server}\"], check.type = \"none\" }}\n")
}

/// An `https` listener with these `tls` keys, in front of one server.
fn https(front: SocketAddr, tls: &str, server: impl Display) -> String {
    let pool = pool("web", server);
    format!(
        r#"
        {pool}
        [listeners.web]
        protocol = "https"
        address = "{front}"
        pool = "web"
        tls = {{ {tls} }}
        "#
    )
}

/// One request on a new connection. With TLS 1.3, a refused certificate shows only here.
fn try_https(client: &TlsClient, front: SocketAddr) -> std::io::Result<Response> {
    Conn::new(client.connect(front, "a.test")?).try_request("GET", "/", &[], b"")
}

/// The certificate that a client with no earlier session is shown.
fn shown(trusted: &str, front: SocketAddr, name: &str) -> Vec<u8> {
    let stream = TlsClient::trusting(trusted).connect(front, name).unwrap();
    stream.conn.peer_certificates().unwrap()[0].to_vec()
}
