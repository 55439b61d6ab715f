//! A listener's side of TLS.

use std::{path::PathBuf, sync::Arc};

use rustls::{
    ServerConfig, SupportedProtocolVersion,
    crypto::aws_lc_rs::kx_group::{SECP256R1, X25519, X25519MLKEM768},
    version::{TLS12, TLS13},
};

use super::{
    chain::Purpose, choose::Chooser, identity::Identity, p384, provider::provider,
    resume::Sessions, trust::Trust, verifier::Clients, warnings::Warnings,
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
}

impl Acceptor {
    /// With `http`, ALPN offers HTTP/2 and HTTP/1. An error has a line for each bad file.
    pub fn load(tls: &ListenerTls, http: bool) -> Result<Self, String> {
        let (mut identities, mut expiries, mut errors) = (Vec::new(), Vec::new(), Vec::new());
        let mut warnings = Warnings::default();
        for files in &tls.certificates {
            match Identity::load(files) {
                Ok(identity) => {
                    expiries.push((files.chain.clone(), identity.validity.until));
                    warnings.extend(&identity.warnings);
                    identities.push(identity);
                }
                Err(error) => errors.push(error),
            }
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
        let sessions = Arc::new(Sessions::new(client_cas, required)?);

        let provider = Arc::new(provider(&[
            X25519MLKEM768,
            X25519,
            SECP256R1,
            &p384::IfPreferred,
        ]));
        let builder = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(match tls.min_version {
                TlsVersion::V1_2 => BOTH,
                TlsVersion::V1_3 => NEWEST,
            })
            .map_err(|error| error.to_string())?;
        let builder = match trust {
            Some(trust) => {
                builder.with_client_cert_verifier(Arc::new(Clients::new(trust, required)))
            }
            None => builder.with_no_client_auth(),
        };
        let mut config = builder.with_cert_resolver(Arc::new(Chooser::new(&identities)));
        config.ignore_client_order = true;
        config.send_tls13_tickets = 1;
        config.ticketer = sessions.clone();
        config.session_storage = sessions;
        if http {
            config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
        }
        Ok(Self {
            config: Arc::new(config),
            expiries,
            warnings,
        })
    }
}
