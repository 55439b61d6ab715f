use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use super::*;
use crate::{
    config::PoolTls,
    tls::{Alpn, Connector, Warnings, chain::Purpose, client_failure, trust::Trust},
};

fn trusting(folder: &Folder, ca: &Cert) -> PoolTls {
    PoolTls {
        ca: Some(folder.file(ca.pem())),
        server_name: None,
        verify: true,
        require_close_notify: true,
        identity: None,
    }
}

async fn pair() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let near = TcpStream::connect(listener.local_addr().unwrap()).await;
    (near.unwrap(), listener.accept().await.unwrap().0)
}

/// The server's end, or the client's reason.
async fn call(
    server: &Acceptor,
    tls: &PoolTls,
    host: &str,
    alpn: Alpn,
) -> Result<ServerConnection, String> {
    let (connector, (near, far)) = (Connector::load(tls).unwrap(), pair().await);
    let accepted = tokio_rustls::TlsAcceptor::from(server.config.clone()).accept(far);
    let (near, far) = tokio::join!(connector.connect(near, host, alpn), accepted);
    near.map_err(|error| error.to_string())?;
    Ok(far.unwrap().into_inner().1)
}

async fn verdict(server: &Cert, ca: &Cert, host: &str) -> String {
    let (folder, server) = (Folder::new(), acceptor(&[server], None));
    let called = call(&server, &trusting(&folder, ca), host, Alpn::None).await;
    called.err().unwrap_or("ok".into())
}

#[tokio::test]
async fn a_server_is_trusted_or_the_reason_says_why_not() {
    let (ca, other) = (Cert::ca("ca", None), Cert::ca("other", None));
    let good = Cert::named(&["a.test", "::1"], Some(&ca));
    let expired = Cert::expired("a.test", Some(&ca));
    let common = Cert::new(params("a.test", &[]), Some(&ca));
    let old = Cert::version_1("a.test", Some(&ca));
    let forged = Cert::named(&["b.test"], Some(&good));
    for (server, ca, host, wanted) in [
        (&good, &ca, "a.test", "ok"),
        (&good, &ca, "A.test.", "ok"),
        (&good, &ca, "[::1]", "ok"),
        (&old, &ca, "a.test", "ok"),
        (&old, &ca, "b.test", "not valid for b.test"),
        (&good, &ca, "127.0.0.1", "not valid for 127.0.0.1"),
        (&good, &other, "a.test", "not signed by a trusted CA"),
        (&good, &good, "a.test", "ok"),
        (&forged, &good, "b.test", "not signed by a trusted CA"),
        (&old, &other, "a.test", "version 1"),
        (&expired, &ca, "a.test", "certificate expired"),
        (&common, &ca, "a.test", "no subjectAltName"),
        (&other, &ca, "other", "self-signed"),
    ] {
        let verdict = verdict(server, ca, host).await;
        assert!(verdict.contains(wanted), "{host}, {wanted}: {verdict}");
    }
}

#[tokio::test]
async fn a_self_signed_certificate_is_trusted_for_its_names_until_it_expires() {
    let wildcard = Cert::named(&["*.test"], None);
    for cert in [
        Cert::ca("a.test", None),
        Cert::version_1("a.test", None),
        wildcard,
    ] {
        assert_eq!(verdict(&cert, &cert, "A.test").await, "ok");
        let wrong = verdict(&cert, &cert, "b.a.test").await;
        assert_eq!(wrong, "certificate not valid for b.a.test");
    }
    let cert = Cert::expired("a.test", None);
    assert_eq!(verdict(&cert, &cert, "a.test").await, "certificate expired");
}

#[tokio::test]
async fn the_pools_settings_reach_the_server() {
    let (folder, ca) = (Folder::new(), Cert::ca("ca", None));
    let server = acceptor(&[&Cert::expired("b.test", None)], Some(&ca));
    let tls = PoolTls {
        ca: None,
        server_name: Some("a.test".into()),
        verify: false,
        require_close_notify: true,
        identity: Some(folder.identity(Cert::named(&["lb"], Some(&ca)).bundle())),
    };
    for (alpn, agreed) in [
        (Alpn::Http1, "http/1.1"),
        (Alpn::Http2, "h2"),
        (Alpn::None, ""),
    ] {
        let seen = call(&server, &tls, "127.0.0.1", alpn).await.unwrap();
        assert_eq!(seen.server_name(), Some("a.test"));
        assert_eq!(seen.alpn_protocol().unwrap_or_default(), agreed.as_bytes());
        assert_eq!(subject(&seen).unwrap(), "CN=lb");
    }
}

#[tokio::test]
async fn a_server_without_tls_is_told_apart() {
    let folder = Folder::new();
    let connector = Connector::load(&trusting(&folder, &Cert::ca("ca", None))).unwrap();
    for (answer, reason) in [
        (
            "HTTP/1.1 400 Bad Request\r\n\r\n",
            "server's answer is not TLS",
        ),
        ("", "connection closed during the TLS handshake"),
    ] {
        let (near, mut far) = pair().await;
        let (called, ()) = tokio::join!(connector.connect(near, "a.test", Alpn::None), async {
            assert_eq!(far.read_u8().await.unwrap(), 22);
            far.write_all(answer.as_bytes()).await.unwrap();
            far.shutdown().await.unwrap();
        });
        assert_eq!(called.unwrap_err().to_string(), reason);
    }
}

/// What the listener says of a client that does this with its connection.
async fn failure(server: &Acceptor, client: impl AsyncFnOnce(TcpStream)) -> String {
    let (near, far) = pair().await;
    let accepted = tokio_rustls::TlsAcceptor::from(server.config.clone()).accept(far);
    let (far, ()) = tokio::join!(accepted, client(near));
    client_failure(&far.unwrap_err())
}

#[tokio::test]
async fn a_clients_failed_handshake_has_a_plain_cause() {
    let (folder, ca) = (Folder::new(), Cert::ca("ca", None));
    let mut tls = folder.listener(&[&Cert::named(&["a.test"], None)], Some(&ca));
    tls.min_version = TlsVersion::V1_3;
    let server = Acceptor::load(&tls, true).unwrap();

    let mut other_protocol = client(&TLS13, None);
    other_protocol.alpn_protocols = vec![b"imap".into()];
    let mut distrustful = client(&TLS13, None);
    let file = folder.file(ca.pem());
    let trust = Trust::load(&file, Purpose::Server, &mut Warnings::default());
    let trust = Some(Arc::new(trust.unwrap()));
    (distrustful.dangerous()).set_certificate_verifier(Arc::new(Servers { trust }));
    let showing = |cert| client(&TLS13, Some(&cert));
    for (config, cause) in [
        (client(&TLS13, None), "client sent no certificate"),
        (client(&TLS12, None), "tls.min_version"),
        (other_protocol, "(ALPN)"),
        (distrustful, "does not trust the CA of our certificate"),
        (
            showing(Cert::expired("me", Some(&ca))),
            "certificate expired",
        ),
        (showing(Cert::ca("me", None)), "is not in tls.client_ca"),
    ] {
        let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
        let found = failure(&server, async |tcp| {
            if let Ok(mut stream) = connector.connect("a.test".try_into().unwrap(), tcp).await {
                assert!(stream.read_u8().await.is_err());
            }
        });
        let found = found.await;
        assert!(found.contains(cause), "{found}");
    }

    let name = "a.test-8443".try_into().unwrap();
    let mut with_port = Vec::new();
    let connection = ClientConnection::new(Arc::new(client(&TLS13, None)), name);
    connection.unwrap().write_tls(&mut with_port).unwrap();
    let dash = with_port.windows(5).position(|it| it == b"-8443").unwrap();
    with_port[dash] = b':';
    for (bytes, cause) in [
        (&b"GET / HTTP/1.1\r\n\r\n"[..], "client does not speak TLS"),
        (b"", "connection closed during the TLS handshake"),
        (&with_port, "such as one with a port"),
    ] {
        let found = failure(&server, async |mut tcp| tcp.write_all(bytes).await.unwrap()).await;
        assert!(found.contains(cause), "{found}");
    }
}
