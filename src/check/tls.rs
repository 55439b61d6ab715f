//! The `tls` check, and the handshake of the other checks that use TLS.

use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use super::{
    probe::Probe,
    reply::printable,
    stream::{self, ConnectionUse, Stream},
    tcp,
    verdict::{Step, Verdict},
};
use crate::{
    config::{Exchange, PoolTls},
    tls::{Alpn, Connector},
};

pub async fn probe(probe: &Probe<'_>, exchange: &Exchange) -> Step<()> {
    let stream = connect(probe, None, Alpn::None).await?;
    tcp::send_and_expect(probe, stream, exchange, "TLS handshake done").await
}

/// Connects with the pool's TLS settings. A pool without any has nothing to verify against, and
/// the check's `host` then names the server.
pub async fn connect(
    probe: &Probe<'_>,
    host: Option<&str>,
    alpn: Alpn,
) -> Step<TlsStream<TcpStream>> {
    let (connector, host) = match &probe.settings.tls {
        Some(connector) => (connector, None),
        None => (unverified(probe)?, host.and_then(without_port)),
    };
    let host = host.map_or_else(|| probe.host(), Into::into);
    let stream = stream::connect(probe, ConnectionUse::Freely).await?;
    handshake(probe, connector, stream, &host, alpn).await
}

pub async fn handshake<S: Stream>(
    probe: &Probe<'_>,
    connector: &Connector,
    stream: S,
    host: &str,
    alpn: Alpn,
) -> Step<TlsStream<S>> {
    probe.waiting_for("TLS handshake");
    let stream = connector.connect(stream, host, alpn).await;
    stream.map_err(|error| match error.get_ref() {
        Some(reason) => Verdict::fail(printable(&reason.to_string())),
        None => error.into(),
    })
}

/// A connection as the pool's traffic makes it, with TLS or without.
pub async fn connect_like_traffic(probe: &Probe<'_>) -> Step<Box<dyn Stream>> {
    Ok(match probe.settings.tls {
        Some(_) => Box::new(connect(probe, None, Alpn::None).await?),
        None => Box::new(stream::connect(probe, ConnectionUse::Freely).await?),
    })
}

fn without_port(host: &str) -> Option<String> {
    let authority = host.parse::<http::uri::Authority>().ok()?;
    Some(authority.host().trim_matches(['[', ']']).to_owned())
}

fn unverified<'a>(probe: &Probe<'a>) -> Step<&'a Connector> {
    let connector = probe.prober.unverified.get_or_init(|| {
        let settings = PoolTls {
            ca: None,
            server_name: None,
            verify: false,
            require_close_notify: true,
            identity: None,
        };
        Connector::load(&settings)
    });
    connector.as_ref().map_err(|why| Verdict::fail(why.clone()))
}
