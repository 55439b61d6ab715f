//! The TLS-ALPN-01 challenge (RFC 8737).
//!
//! It has a configuration of its own, which asks for no client certificate and keeps no session.
//! The connection ends with the handshake, so nothing gets past `client_ca` this way.

use std::{
    collections::BTreeMap,
    error::Error,
    io,
    sync::{Arc, Mutex, PoisonError},
};

use aws_lc_rs::digest::{SHA256, digest};
use rcgen::{CertificateParams, CustomExtension, KeyPair, PKCS_ECDSA_P256_SHA256};
use rustls::{
    ServerConfig,
    crypto::aws_lc_rs::{default_provider, sign::any_supported_type},
    pki_types::PrivateKeyDer,
    server::NoServerSessionStorage,
    sign::{CertifiedKey, SingleCertAndKey},
};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;

use super::sni;

const ALPN: [u8; 2] = [0, 16];
const PROTOCOL: &[u8] = b"acme-tls/1";
/// The extension's data when that protocol is the only one: the list's length, then the name's.
const ONLY_PROTOCOL: &[u8] = b"\x00\x0b\x0aacme-tls/1";

/// By name.
static PENDING: Mutex<BTreeMap<String, Challenge>> = Mutex::new(BTreeMap::new());

#[derive(Clone)]
pub struct Challenge(Arc<ServerConfig>);

impl Challenge {
    pub fn new(name: &str, key_authorization: &str) -> Result<Self, Box<dyn Error>> {
        let proof = digest(&SHA256, key_authorization.as_bytes());
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
        let mut params = CertificateParams::new([name.into()])?;
        params.custom_extensions = vec![CustomExtension::new_acme_identifier(proof.as_ref())];
        let chain = vec![params.self_signed(&key)?.der().clone()];
        let signer = any_supported_type(&PrivateKeyDer::Pkcs8(key.serialize_der().into()))?;
        let resolver = SingleCertAndKey::from(CertifiedKey::new(chain, signer));
        let mut config = ServerConfig::builder_with_provider(Arc::new(default_provider()))
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(resolver));
        config.alpn_protocols = vec![PROTOCOL.into()];
        config.send_tls13_tickets = 0;
        config.session_storage = Arc::new(NoServerSessionStorage {});
        Ok(Self(Arc::new(config)))
    }

    /// From now on these are responded to, and no others.
    pub fn serve(by_name: BTreeMap<String, Self>) {
        *PENDING.lock().unwrap_or_else(PoisonError::into_inner) = by_name;
    }

    /// The pending challenge that a ClientHello asks for, if `is_ours` holds for its name.
    pub(super) fn asked_for(hello: &[u8], is_ours: impl Fn(&str) -> bool) -> Option<Self> {
        sni::extension(hello, ALPN).filter(|(_, offered)| *offered == ONLY_PROTOCOL)?;
        let name = sni::name(hello).filter(|name| is_ours(name))?;
        let pending = PENDING.lock().unwrap_or_else(PoisonError::into_inner);
        pending.get(&name).cloned()
    }

    pub async fn respond(self, stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        let mut tls = TlsAcceptor::from(self.0).accept(stream).await?;
        // The authority may have closed first.
        let _ = tls.shutdown().await;
        Ok(())
    }
}
