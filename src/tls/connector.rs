//! TLS toward a pool's servers.

use std::{io, sync::Arc};

use rustls::{
    AlertDescription as Alert, CertificateError as Bad, ClientConfig, Error,
    client::Resumption,
    crypto::aws_lc_rs::kx_group::{SECP256R1, SECP384R1, X25519, X25519MLKEM768},
    pki_types::ServerName,
    sign::SingleCertAndKey,
};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::{
    identity::Identity,
    trust::{Servers, Trust},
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
}

impl Connector {
    pub fn load(tls: &PoolTls) -> Result<Self, String> {
        let trust = match (&tls.ca, tls.verify) {
            (Some(path), verify) => Some(Trust::load(path)?).filter(|_| verify),
            (None, true) => Some(Trust::system()?),
            (None, false) => None,
        };
        let provider = super::provider(&[X25519MLKEM768, X25519, SECP256R1, SECP384R1]);
        let algorithms = provider.signature_verification_algorithms;
        let builder = ClientConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Servers { trust, algorithms }));
        let mut config = match &tls.identity {
            Some(files) => {
                let key = SingleCertAndKey::from(Identity::load(files)?.key);
                builder.with_client_cert_resolver(Arc::new(key))
            }
            None => builder.with_no_client_auth(),
        };
        // A resumed handshake shows no certificate, so a probe would never see one expire.
        config.resumption = Resumption::disabled();
        Ok(Self {
            tls: Arc::new(config).into(),
            server_name: tls.server_name.as_deref().map(server_name).transpose()?,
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
        let handshake = Box::pin(self.tls.with_alpn(protocols).connect(name.clone(), tcp));
        handshake.await.map_err(|error| {
            let kind = error.kind();
            match error.get_ref().and_then(|inner| inner.downcast_ref()) {
                Some(inner) => io::Error::new(kind, reason(inner, &name.to_str(), alpn)),
                None if kind == io::ErrorKind::UnexpectedEof => {
                    io::Error::new(kind, "connection closed during the TLS handshake")
                }
                None => error,
            }
        })
    }
}

fn server_name(host: &str) -> Result<ServerName<'static>, String> {
    let bare = host.trim_start_matches('[').trim_end_matches([']', '.']);
    ServerName::try_from(bare.to_owned()).map_err(|_| {
        format!("{host:?} cannot be a TLS server name; set `tls.server_name` to a host name or IP")
    })
}

fn reason(error: &Error, name: &str, alpn: Alpn) -> String {
    match error {
        Error::InvalidCertificate(bad) => match bad {
            Bad::Expired | Bad::ExpiredContext { .. } => "certificate expired".into(),
            Bad::NotValidYet | Bad::NotValidYetContext { .. } => "certificate not valid yet".into(),
            Bad::NotValidForNameContext { presented, .. } if presented.is_empty() => {
                format!("certificate not valid for {name}: it has no subjectAltName")
            }
            Bad::NotValidForName | Bad::NotValidForNameContext { .. } => {
                format!("certificate not valid for {name}")
            }
            Bad::UnknownIssuer => "certificate not signed by a trusted CA".into(),
            Bad::BadSignature => "certificate has a bad signature".into(),
            Bad::InvalidPurpose | Bad::InvalidPurposeContext { .. } => {
                "certificate not meant for a server".into()
            }
            // rustls passes these on from its verifier with no type that we can name.
            other => match other.to_string() {
                text if text.contains("CaUsedAsEndEntity") => {
                    "certificate is self-signed or a CA's, and is not in tls.ca".into()
                }
                text if text.contains("UnsupportedCertVersion") => {
                    "certificate is X.509 version 1, and not signed directly by one in tls.ca"
                        .into()
                }
                text => format!("certificate refused: {text}"),
            },
        },
        Error::AlertReceived(Alert::NoApplicationProtocol) => match alpn {
            Alpn::Http2 => "server does not offer HTTP/2".into(),
            _ => "server does not offer HTTP/1.1".into(),
        },
        Error::AlertReceived(Alert::CertificateRequired) => {
            "server requires a client certificate".into()
        }
        Error::AlertReceived(Alert::ProtocolVersion) => {
            "server offers neither TLS 1.2 nor 1.3".into()
        }
        Error::AlertReceived(alert) => format!("server refused the TLS handshake: {alert:?}"),
        Error::InvalidMessage(_) => "server's answer is not TLS".into(),
        other => format!("TLS handshake failed: {other}"),
    }
}
