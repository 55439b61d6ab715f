//! TLS toward a pool's servers.

use std::{io, sync::Arc};

use rustls::{
    AlertDescription, ClientConfig, Error,
    client::Resumption,
    crypto::aws_lc_rs::kx_group::{SECP256R1, SECP384R1, X25519, X25519MLKEM768},
    pki_types::ServerName,
    sign::SingleCertAndKey,
};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::{
    cause::server_failure, chain::Purpose, identity::Identity, p521::Secp521r1, provider::provider,
    trust::Trust, verifier::Servers, warnings::Warnings,
};
use crate::config::PoolTls;

/// The protocol to ask the server for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Alpn {
    None,
    Http1,
    Http2,
}

#[derive(Clone)]
pub struct Connector {
    tls: TlsConnector,
    server_name: Option<ServerName<'static>>,
    pub warnings: Warnings,
}

impl Connector {
    pub fn load(tls: &PoolTls) -> Result<Self, String> {
        let mut warnings = Warnings::default();
        let trust = match (&tls.ca, tls.verify) {
            (Some(path), true) => {
                Some(Arc::new(Trust::load(path, Purpose::Server, &mut warnings)?))
            }
            (Some(path), false) => {
                Trust::load(path, Purpose::Server, &mut Warnings::default())?;
                None
            }
            (None, true) => Some(Trust::system()?),
            (None, false) => None,
        };
        let provider = provider(&[X25519MLKEM768, X25519, SECP256R1, SECP384R1, &Secp521r1]);
        let builder = ClientConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Servers { trust }));
        let mut config = match &tls.identity {
            Some(files) => {
                let identity = Identity::load(files)?;
                warnings.extend(&identity.warnings);
                let key = SingleCertAndKey::from(identity.key);
                builder.with_client_cert_resolver(Arc::new(key))
            }
            None => builder.with_no_client_auth(),
        };
        // A resumed handshake shows no certificate, so a probe would never see one expire.
        config.resumption = Resumption::disabled();
        Ok(Self {
            tls: Arc::new(config).into(),
            server_name: tls.server_name.as_deref().map(server_name).transpose()?,
            warnings,
        })
    }

    /// `host` is the name or IP in the server's address. An error's text reads as a reason.
    pub async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        tcp: S,
        host: &str,
        alpn: Alpn,
    ) -> io::Result<TlsStream<S>> {
        let name = match &self.server_name {
            Some(name) => name.clone(),
            None => server_name(host).map_err(io::Error::other)?,
        };
        let protocols = match alpn {
            Alpn::None => Vec::new(),
            Alpn::Http1 => vec![b"http/1.1".into()],
            Alpn::Http2 => vec![b"h2".into()],
        };
        // Boxed so that callers' futures, mostly for plain TCP, do not carry a handshake's state.
        let handshake = Box::pin(self.tls.with_alpn(protocols).connect(name, tcp));
        handshake.await.map_err(|error| {
            let reason = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
                Some(Error::AlertReceived(AlertDescription::NoApplicationProtocol)) => match alpn {
                    Alpn::Http2 => "server does not offer HTTP/2".into(),
                    _ => "server does not offer HTTP/1.1".into(),
                },
                None if error.kind() == io::ErrorKind::UnexpectedEof => {
                    "connection closed during the TLS handshake".into()
                }
                _ => match server_failure(&error) {
                    Some(reason) => reason,
                    None => return error,
                },
            };
            io::Error::new(error.kind(), reason)
        })
    }
}

fn server_name(host: &str) -> Result<ServerName<'static>, String> {
    let bare = host.trim_start_matches('[').trim_end_matches([']', '.']);
    ServerName::try_from(bare.to_owned()).map_err(|_| {
        format!("{host:?} cannot be a TLS server name; set `tls.server_name` to a host name or IP")
    })
}
