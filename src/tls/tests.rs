//! Certificates made on the spot, and handshakes held in memory.

mod chains;
mod files;
mod handshakes;
mod hello;
mod servers;
mod warnings;

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, SigningKey};
use rustls::{
    ClientConfig, ClientConnection, Connection, ServerConnection, SupportedProtocolVersion,
    client::ResolvesClientCert,
    crypto::aws_lc_rs::default_provider,
    sign::SingleCertAndKey,
    version::{TLS12, TLS13},
};
use x509_parser::asn1_rs::{Any, FromDer};

use super::{Acceptor, verifier::Servers};
use crate::config::{ClientAuth, Identity, ListenerTls, TlsVersion};

fn subject(conn: &ServerConnection) -> Option<http::HeaderValue> {
    super::subject(conn.peer_certificates()?.first()?)
}

static VERSIONS: [&SupportedProtocolVersion; 2] = [&TLS12, &TLS13];

struct Cert {
    params: CertificateParams,
    key: KeyPair,
    der: Vec<u8>,
}

fn params(common_name: &str, names: &[&str]) -> CertificateParams {
    let names: Vec<String> = names.iter().map(|&name| name.into()).collect();
    let mut params = CertificateParams::new(names).unwrap();
    (params.distinguished_name).push(DnType::CommonName, common_name);
    params
}

impl Cert {
    fn with_key(params: CertificateParams, key: KeyPair, ca: Option<&Self>) -> Self {
        let signed = match ca {
            Some(ca) => params.signed_by(&key, &Issuer::from_params(&ca.params, &ca.key)),
            None => params.self_signed(&key),
        };
        let der = signed.unwrap().der().to_vec();
        Self { params, key, der }
    }

    fn new(params: CertificateParams, ca: Option<&Self>) -> Self {
        Self::with_key(params, KeyPair::generate().unwrap(), ca)
    }

    fn named(names: &[&str], ca: Option<&Self>) -> Self {
        Self::new(params(names[0], names), ca)
    }

    fn rsa(name: &str) -> Self {
        let key = KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap();
        Self::with_key(params(name, &[name]), key, None)
    }

    fn ca(name: &str, parent: Option<&Self>) -> Self {
        let mut params = params(name, &[]);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self::new(params, parent)
    }

    fn expired(name: &str, ca: Option<&Self>) -> Self {
        let mut params = params(name, &[name]);
        params.not_after = rcgen::date_time_ymd(2001, 1, 1);
        Self::new(params, ca)
    }

    /// rcgen makes only version 3, so this drops the version and the extensions, and signs again.
    fn version_1(name: &str, ca: Option<&Self>) -> Self {
        Self::named(&[name], ca).into_version_1(ca)
    }

    fn into_version_1(self, ca: Option<&Self>) -> Self {
        let mut cert = self;
        let outer = fields(&cert.der);
        let body = tagged(0x30, &fields(outer[0])[1..7].concat());
        let signature = ca.unwrap_or(&cert).key.sign(&body).unwrap();
        let signature = tagged(0x03, &[&[0], &signature[..]].concat());
        cert.der = tagged(0x30, &[&body, outer[1], &signature].concat());
        cert
    }

    fn pem(&self) -> String {
        block("CERTIFICATE", &self.der)
    }

    fn bundle(&self) -> String {
        self.pem() + &self.key.serialize_pem()
    }
}

/// The fields of a SEQUENCE, each with its tag and length.
fn fields(sequence: &[u8]) -> Vec<&[u8]> {
    let (mut rest, mut fields) = (Any::from_der(sequence).unwrap().1.data, Vec::new());
    while let Ok((after, _)) = Any::from_der(rest) {
        fields.push(&rest[..rest.len() - after.len()]);
        rest = after;
    }
    fields
}

fn tagged(tag: u8, content: &[u8]) -> Vec<u8> {
    let head = match (content.len() as u16).to_be_bytes() {
        [0, low @ ..128] => vec![tag, low],
        [0, low] => vec![tag, 0x81, low],
        [high, low] => vec![tag, 0x82, high, low],
    };
    [&head, content].concat()
}

fn block(label: &str, der: &[u8]) -> String {
    const DIGITS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let mut text = String::new();
    for chunk in der.chunks(3) {
        let bits = (0..3).fold(0, |sum, at| {
            sum << 8 | *chunk.get(at).unwrap_or(&0) as usize
        });
        text.extend((0..4).map(|at| match at <= chunk.len() {
            true => char::from(DIGITS[bits >> (18 - 6 * at) & 63]),
            false => '=',
        }));
    }
    format!("-----BEGIN {label}-----\n{text}\n-----END {label}-----\n")
}

struct Folder(tempfile::TempDir, AtomicUsize);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap(), AtomicUsize::new(0))
    }

    fn file(&self, content: impl AsRef<[u8]>) -> PathBuf {
        let number = self.1.fetch_add(1, Ordering::Relaxed);
        let path = self.0.path().join(format!("{number}.pem"));
        std::fs::write(&path, content).unwrap();
        path
    }

    fn identity(&self, bundle: impl AsRef<[u8]>) -> Identity {
        let chain = self.file(bundle);
        Identity { chain, key: None }
    }

    fn listener(&self, certs: &[&Cert], client_ca: Option<&Cert>) -> ListenerTls {
        ListenerTls {
            certificates: certs.iter().map(|it| self.identity(it.bundle())).collect(),
            client_ca: client_ca.map(|ca| self.file(ca.pem())),
            client_auth: ClientAuth::Required,
            min_version: TlsVersion::V1_2,
            acme: Vec::new(),
            alpn: Vec::new(),
        }
    }
}

fn acceptor(certs: &[&Cert], client_ca: Option<&Cert>) -> Acceptor {
    Acceptor::load(&Folder::new().listener(certs, client_ca), true).unwrap()
}

/// A client that takes any certificate, and resumes its own sessions.
fn client(version: &'static SupportedProtocolVersion, cert: Option<&Cert>) -> ClientConfig {
    client_from(default_provider(), version, cert)
}

fn client_from(
    provider: rustls::crypto::CryptoProvider,
    version: &'static SupportedProtocolVersion,
    cert: Option<&Cert>,
) -> ClientConfig {
    let builder = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_protocol_versions(&[version])
        .unwrap()
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Servers { trust: None }));
    match cert {
        Some(cert) => builder.with_client_cert_resolver(presenting(cert, cert)),
        None => builder.with_no_client_auth(),
    }
}

/// Shows one certificate and signs with the key of another, which may be the same.
fn presenting(shown: &Cert, signer: &Cert) -> Arc<dyn ResolvesClientCert> {
    let key = signer.key.serialize_der().try_into().unwrap();
    let key = rustls::crypto::aws_lc_rs::sign::any_supported_type(&key).unwrap();
    let key = rustls::sign::CertifiedKey::new(vec![shown.der.clone().into()], key);
    Arc::new(SingleCertAndKey::from(key))
}

fn shake(
    acceptor: &Acceptor,
    client: &ClientConfig,
    name: &str,
) -> Result<ServerConnection, rustls::Error> {
    meet(acceptor, client, name).map(|(server, _)| server)
}

/// Gives the server's end, and the chain that the client saw.
fn meet(
    acceptor: &Acceptor,
    client: &ClientConfig,
    name: &str,
) -> Result<(ServerConnection, Vec<Vec<u8>>), rustls::Error> {
    let name = name.to_owned().try_into().unwrap();
    let mut ends: [Connection; 2] = [
        ClientConnection::new(Arc::new(client.clone()), name)?.into(),
        ServerConnection::new(acceptor.config.clone())?.into(),
    ];
    while let Some(from) = ends.iter().position(|end| end.wants_write()) {
        let mut wire = Vec::new();
        ends[from].write_tls(&mut wire).unwrap();
        let mut wire = &wire[..];
        while !wire.is_empty() {
            ends[1 - from].read_tls(&mut wire).unwrap();
            ends[1 - from].process_new_packets()?;
        }
    }
    let [client, Connection::Server(server)] = ends else {
        unreachable!()
    };
    assert!(!server.is_handshaking());
    let chain = client.peer_certificates().unwrap().iter();
    Ok((server, chain.map(|it| it.to_vec()).collect()))
}
