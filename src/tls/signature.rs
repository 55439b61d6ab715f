//! Checks signatures by a bare public key, which works for certificates that webpki does not read.

use std::sync::LazyLock;

use rustls::{
    crypto::{WebPkiSupportedAlgorithms, aws_lc_rs::default_provider},
    pki_types::{SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer},
};
use webpki::{Error, RawPublicKeyEntity};
use x509_parser::{
    asn1_rs::{Any, FromDer},
    certificate::X509Certificate,
};

pub static ALGORITHMS: LazyLock<WebPkiSupportedAlgorithms> =
    LazyLock::new(|| default_provider().signature_verification_algorithms);

/// Checks with whichever of `algorithms` fits the key.
pub fn verify<'a>(
    algorithms: impl IntoIterator<Item = &'a &'static dyn SignatureVerificationAlgorithm>,
    key: &[u8],
    message: &[u8],
    signature: &[u8],
) -> Result<(), Error> {
    let key = SubjectPublicKeyInfoDer::from(key);
    let key = RawPublicKeyEntity::try_from(&key)?;
    for algorithm in algorithms {
        match key.verify_signature(*algorithm, message, signature) {
            Err(Error::UnsupportedSignatureAlgorithmForPublicKeyContext(_)) => {}
            result => return result,
        }
    }
    Err(Error::InvalidSignatureForPublicKey)
}

/// Whether `issuer`'s key signed the certificate; `None` if its algorithm is not supported.
pub fn is_signed_by(certificate: &X509Certificate, issuer: &X509Certificate) -> Option<bool> {
    let algorithms = algorithms_of(certificate);
    let (body, signature) = (&certificate.tbs_certificate, &certificate.signature_value);
    let consistent = body.signature == certificate.signature_algorithm;
    let key = issuer.public_key().raw;
    (!algorithms.is_empty())
        .then(|| consistent && verify(&algorithms, key, body.as_ref(), &signature.data).is_ok())
}

pub fn is_supported(certificate: &X509Certificate) -> bool {
    !algorithms_of(certificate).is_empty()
}

fn algorithms_of(
    certificate: &X509Certificate,
) -> Vec<&'static dyn SignatureVerificationAlgorithm> {
    // The second field of the certificate's SEQUENCE.
    let named = || {
        let fields = Any::from_der(certificate.as_raw()).ok()?.1.data;
        Some(Any::from_der(Any::from_der(fields).ok()?.0).ok()?.1.data)
    };
    let (named, all) = (named(), ALGORITHMS.all.iter().copied());
    all.filter(|it| named == Some(it.signature_alg_id().as_ref()))
        .collect()
}
