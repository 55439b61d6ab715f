//! Connects [`Trust`] to rustls, for servers' certificates and for clients'.

use std::sync::Arc;

use rustls::{
    DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::verify_tls13_signature_with_raw_key,
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::danger::{ClientCertVerified, ClientCertVerifier},
};

use super::{
    chain::may_sign,
    refusal::Refusal,
    signature::{self, ALGORITHMS},
    trust::{Trust, parse},
};

/// Clients are told which CAs to choose by only while the list fits well within a message.
const MAX_HINT_BYTES: usize = 16 << 10;

/// Verifies servers; with no `trust`, only that each holds the key of its certificate.
#[derive(Debug)]
pub struct Servers {
    pub trust: Option<Arc<Trust>>,
}

/// The methods that both sides have. The key is taken from the certificate here, because rustls
/// would refuse some that are trusted, such as those of version 1.
macro_rules! handshake_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let fitting = ALGORITHMS.mapping.iter().filter(|it| it.0 == signed.scheme);
            let (fitting, leaf) = (fitting.flat_map(|it| it.1), parse(leaf)?);
            let key = leaf.public_key().raw;
            signature::verify(fitting, key, message, signed.signature()).map_err(Refusal::from)?;
            Ok(HandshakeSignatureValid::assertion())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let leaf = parse(leaf)?;
            let key = leaf.public_key().raw.into();
            verify_tls13_signature_with_raw_key(message, &key, signed, &ALGORITHMS)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            ALGORITHMS.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Servers {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(trust) = &self.trust {
            trust.verify(leaf, intermediates, Some(name), now)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    handshake_signatures!();
}

/// Verifies clients.
#[derive(Debug)]
pub struct Clients {
    trust: Trust,
    hints: Vec<DistinguishedName>,
    required: bool,
}

impl Clients {
    pub fn new(trust: Trust, required: bool) -> Self {
        // A client picks its certificate by the issuer.
        let listed = trust.certificates().iter().flat_map(|der| parse(der));
        let issuers = listed.map(|it| match may_sign(&it) {
            true => it.subject().as_raw().to_vec(),
            false => it.issuer().as_raw().to_vec(),
        });
        let mut hints: Vec<_> = issuers.map(DistinguishedName::from).collect();
        if hints.iter().map(|it| it.as_ref().len()).sum::<usize>() > MAX_HINT_BYTES {
            hints.clear();
        }
        Self {
            trust,
            hints,
            required,
        }
    }
}

impl ClientCertVerifier for Clients {
    fn client_auth_mandatory(&self) -> bool {
        self.required
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.hints
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.trust.verify(leaf, intermediates, None, now)?;
        Ok(ClientCertVerified::assertion())
    }

    handshake_signatures!();
}
