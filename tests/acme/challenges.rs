//! What the listeners do while an order is pending.

use std::sync::Arc;

use rustls::{
    DigitallySignedStruct, Error, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    pki_types::{CertificateDer, ServerName, UnixTime},
};

use crate::*;

const ACME: &str = "acme-tls/1";

/// A challenge's certificate is self-signed, and has an extension that webpki refuses.
#[derive(Debug)]
struct TrustsAll;

impl ServerCertVerifier for TrustsAll {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_tls12_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ECDSA_NISTP256_SHA256]
    }
}

fn trusting_all(alpn: &[&str]) -> TlsClient {
    let mut client = TlsClient::trusting("").alpn(alpn);
    (client.config.dangerous()).set_certificate_verifier(Arc::new(TrustsAll));
    client
}

/// The digest in the certificate that TLS-ALPN-01 gets.
fn proof(client: &TlsClient, site: &Site, name: &str) -> Option<Vec<u8>> {
    let stream = client.connect(site.https, name).ok()?;
    let leaf = &stream.conn.peer_certificates()?[0];
    let (_, leaf) = x509_parser::parse_x509_certificate(leaf).unwrap();
    let mut extensions = leaf.extensions().iter();
    let found = extensions.find(|it| it.oid.to_string() == "1.3.6.1.5.5.7.1.31")?;
    Some(found.value.to_vec())
}

fn token(site: &Site, token: &str) -> Response {
    get(site.http, &format!("/.well-known/acme-challenge/{token}"))
}

#[test]
fn before_its_certificate_a_name_gets_a_file_that_covers_it_or_an_alert() {
    let (site, ca) = (Site::new(), Ca::new("ca"));
    site.authority.state().holding = true;
    let config = site.config(&["a.test", "b.test"]) + "tls.certificates.chain = 'a.pem'";
    let launch = site.launch(&config);
    let lb = launch
        .file("a.pem", ca.server(&["a.test"]).bundle())
        .start();
    assert!(shown(&ca.pem, site.https, "a.test").is_some());
    let error = trusting_all(&[]).connect(site.https, "b.test").unwrap_err();
    assert!(error.to_string().contains("alert"), "{error}");
    lb.wait_for_log("has not been obtained yet");
    site.authority.state().holding = false;
    site.wait_for_certificate("a.test");
}

#[test]
fn client_certificates_neither_block_the_challenge_nor_are_bypassed_by_it() {
    for protocol in ["https", "tls"] {
        let (site, ca) = (Site::new(), Ca::new("clients"));
        site.authority.state().holding = true;
        let config = site.config(&["a.test"]) + "tls.client_ca = 'clients.pem'";
        let config = config.replace("\"https\"", &format!("{protocol:?}"));
        let lb = site.launch(&config).file("clients.pem", &ca.pem).start();
        site.authority.wait_for_challenge("tls-alpn-01");
        let validator = trusting_all(&[ACME]);
        assert!(proof(&validator, &site, "a.test").is_some());
        assert!(proof(&validator, &site, "b.test").is_none());
        assert!(proof(&trusting_all(&[ACME, "h2"]), &site, "a.test").is_none());

        let is_served = |client: &TlsClient| {
            let stream = client.connect(site.https, "a.test");
            (stream.and_then(|it| Conn::new(it).try_request("GET", "/", &[], b""))).is_ok()
        };
        assert!(!is_served(&validator));
        site.authority.state().holding = false;
        lb.wait_for_metric(ORDERS, &[("result", "ok")], 1.0);
        assert!(proof(&validator, &site, "a.test").is_none());
        assert!(!is_served(&validator));
        // This one would resume a session, had the challenge left one.
        assert!(!is_served(&validator.alpn(&[])));
        assert_eq!(site.server.request_count(), 0);
        let (root, known) = (&site.authority.root, ca.client("me"));
        assert!(is_served(&TlsClient::with(
            root,
            Some(&known),
            rustls::ALL_VERSIONS
        )));
    }
}

#[test]
fn only_a_pending_token_comes_ahead_of_the_routes_and_limits() {
    let site = Site::new();
    site.authority.state().failing = vec!["tls-alpn-01"];
    site.authority.state().holding = true;
    let limited = "rate_limit = { rate = 4, per = '1h' }\nroutes.";
    let config = site.config(&["a.test"]).replace("routes.", limited);
    let lb = site.launch(&config).start();
    site.authority.wait_for_challenge("http-01");
    (0..5).for_each(|_| assert_eq!(token(&site, "token-1").status, 200));
    let response = token(&site, "token-1");
    assert_eq!(response.text().strip_prefix("token-1.").unwrap().len(), 43);
    for other in ["token-0", "", "token-1/"] {
        assert_eq!(token(&site, other).status, 308);
    }
    site.authority.state().holding = false;
    lb.wait_for_metric(ORDERS, &[("result", "ok")], 1.0);
    assert_eq!(token(&site, "token-1").status, 308);
    assert_eq!(lb.metric(FAILING, &[]), 0.0);
}

#[test]
fn one_order_lasts_through_reloads_and_upgrades_that_succeed_or_fail() {
    for (method, failing) in [("tls-alpn-01", None), ("http-01", Some("tls-alpn-01"))] {
        let site = Site::new();
        site.authority.state().failing.extend(failing);
        site.authority.state().holding = true;
        let lb = site.start(&["a.test"]);
        site.authority.wait_for_challenge(method);
        let look = || match failing {
            None => proof(&trusting_all(&[ACME]), &site, "a.test").unwrap(),
            Some(_) => token(&site, "token-1").message.body,
        };
        let (wanted, orders) = (look(), site.authority.ordered());
        assert!(!wanted.is_empty());
        lb.cli(&["reload"]).success();
        assert_eq!(look(), wanted);
        for _ in 0..2 {
            lb.upgrade();
            assert_eq!(look(), wanted);
        }
        lb.rewrite(&(site.config(&["a.test"]) + "wrong = 1"));
        assert_ne!(lb.cli(&["upgrade"]).code, Some(0));
        assert_eq!(look(), wanted);

        site.authority.state().holding = false;
        site.wait_for_certificate("a.test");
        assert_eq!(site.authority.ordered(), orders);
        assert_eq!(site.authority.calls("/finalize"), 1);
    }
}
