//! A listener's side of TLS.

use std::{path::PathBuf, sync::Arc};

use rustls::{
    ServerConfig, SupportedProtocolVersion,
    crypto::{
        CryptoProvider,
        aws_lc_rs::kx_group::{SECP256R1, X25519, X25519MLKEM768},
    },
    server::{NoServerSessionStorage, WebPkiClientVerifier},
    version::{TLS12, TLS13},
};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::{Accept, TlsAcceptor};

use super::{
    chain::Purpose,
    challenge::Challenge,
    choose::{Chooser, ChooserFor},
    folder,
    identity::Identity,
    invalid_name::{self, ChangedHello, Opening, RECORD_HEADER},
    p384,
    provider::provider,
    resume::Sessions,
    trust::Trust,
    verifier::Clients,
    warnings::Warnings,
};
use crate::config::{ClientAuth, ListenerTls, TlsVersion};

static BOTH: &[&SupportedProtocolVersion] = &[&TLS13, &TLS12];
static NEWEST: &[&SupportedProtocolVersion] = &[&TLS13];

#[derive(Clone)]
pub struct Acceptor {
    pub config: Arc<ServerConfig>,
    /// Each chain file, once, and when its leaf expires, in Unix seconds.
    pub expiries: Vec<(PathBuf, i64)>,
    pub warnings: Warnings,
    for_invalid_name: Arc<ServerConfig>,
    chooser: Arc<Chooser>,
}

impl Acceptor {
    /// With `http`, ALPN offers HTTP/2 and HTTP/1. An error has a line for each bad file.
    pub fn load(tls: &ListenerTls, http: bool) -> Result<Self, String> {
        let (mut identities, mut expiries, mut errors) = (Vec::new(), Vec::new(), Vec::new());
        let mut warnings = Warnings::default();
        let listed = tls.certificates.iter();
        for files in Vec::from_iter(listed.flat_map(|it| folder::expand(it, &mut warnings))) {
            match files.and_then(|files| Ok((Identity::load(&files)?, files.chain))) {
                Ok((identity, chain)) => {
                    expiries.push((chain, identity.validity.until));
                    warnings.extend(&identity.warnings);
                    identities.push(identity);
                }
                Err(error) => errors.push(error),
            }
        }
        if identities.is_empty() && tls.acme.is_empty() && errors.is_empty() {
            // Only folders can come to nothing, and their warnings say why.
            errors.extend(warnings.found.iter().map(|(_, why)| why.clone()));
        }
        let load = |path| Trust::load(path, Purpose::Client, &mut warnings);
        let trust = tls.client_ca.as_deref().map(load).transpose();
        let trust = trust.map_err(|error| errors.push(error)).ok().flatten();
        if !errors.is_empty() {
            return Err(errors.join("\n"));
        }
        expiries.sort();
        expiries.dedup_by(|later, first| later.0 == first.0);

        let required = trust.is_some() && tls.client_auth == ClientAuth::Required;
        let client_cas = trust.as_ref().map_or(&[][..], Trust::certificates);
        let sessions = Arc::new(Sessions::new(client_cas, required));

        let verifier = match trust {
            Some(trust) => Arc::new(Clients::new(trust, required)),
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let chooser = Arc::new(Chooser::new(&identities, &tls.acme));
        let configure = |provider| {
            let builder = ServerConfig::builder_with_provider(Arc::new(provider));
            let mut config = (builder.with_protocol_versions(match tls.min_version {
                TlsVersion::V1_2 => BOTH,
                TlsVersion::V1_3 => NEWEST,
            }))
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(chooser.clone());
            config.ignore_client_order = true;
            config.alpn_protocols = match http {
                true => vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()],
                false => tls.alpn.iter().map(|name| name.as_bytes().into()).collect(),
            };
            Ok::<_, String>(config)
        };
        let provider = provider(&[X25519MLKEM768, X25519, SECP256R1, &p384::IfPreferred]);
        let mut config = configure(provider.clone())?;
        config.send_tls13_tickets = 1;
        config.ticketer = sessions.clone();
        config.session_storage = sessions;
        let mut for_invalid_name = configure(CryptoProvider {
            cipher_suites: invalid_name::cipher_suites(),
            ..provider
        })?;
        // Resuming hashes a part of the ClientHello, which would not be restored.
        for_invalid_name.send_tls13_tickets = 0;
        for_invalid_name.session_storage = Arc::new(NoServerSessionStorage {});
        Ok(Self {
            config: Arc::new(config),
            expiries,
            warnings,
            for_invalid_name: Arc::new(for_invalid_name),
            chooser,
        })
    }

    /// What a client's first bytes are, or `None` until that can be told.
    pub fn opening(&self, bytes: &[u8]) -> Option<Opening> {
        let (opening, names) = (Opening::of(bytes)?, &self.chooser.acme);
        if let (Opening::Usual, false) = (&opening, names.is_empty())
            && let Some(hello) = bytes.get(RECORD_HEADER..)
            && let Some(challenge) = Challenge::asked_for(hello, |name| names.contains(name))
        {
            return Some(Opening::Challenge(challenge));
        }
        Some(opening)
    }

    /// `stream` is past the bytes that `hello` stands for.
    pub fn accept_changed<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        hello: &ChangedHello,
        stream: S,
    ) -> Accept<S> {
        let mut config = ServerConfig::clone(&self.for_invalid_name);
        config.cert_resolver = Arc::new(ChooserFor(self.chooser.clone(), hello.name.clone()));
        TlsAcceptor::from(Arc::new(config)).accept_with(stream, |connection| {
            let mut rest = &hello.record[..];
            while !rest.is_empty() && connection.read_tls(&mut rest).is_ok() {}
            // After an error it sends its alert, and the handshake fails at the next read.
            let _ = connection.process_new_packets();
        })
    }
}
