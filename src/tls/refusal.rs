//! Why a peer's certificate is refused.

use std::{fmt, sync::Arc};

use rustls::{CertificateError, OtherError};

#[derive(Clone, Debug, PartialEq)]
pub enum Refusal {
    Expired,
    NotValidYet,
    IssuerExpired,
    IssuerNotValidYet,
    UnknownIssuer,
    BadSignature,
    Malformed,
    /// Its key usage or extended key usage rules out this side of TLS.
    Purpose,
    IssuerPurpose,
    IssuerNotCa,
    PathTooLong,
    NameConstraints,
    CriticalExtension,
    Algorithm,
    /// It is self-signed or marked as a CA, and is not listed.
    CaAsLeaf,
    Version1,
    TooComplex,
    /// The name that was wanted, and whether the certificate has a subjectAltName.
    Name(String, bool),
    Other(String),
}

impl From<webpki::Error> for Refusal {
    fn from(error: webpki::Error) -> Self {
        use webpki::Error::*;
        match error {
            CertExpired { .. } | InvalidCertValidity => Self::Expired,
            CertNotValidYet { .. } => Self::NotValidYet,
            UnknownIssuer => Self::UnknownIssuer,
            InvalidSignatureForPublicKey | SignatureAlgorithmMismatch => Self::BadSignature,
            BadDer
            | BadDerTime
            | TrailingData(_)
            | ExtensionValueInvalid
            | MalformedExtensions
            | MalformedDnsIdentifier
            | EmptyEkuExtension => Self::Malformed,
            RequiredEkuNotFoundContext(_) => Self::Purpose,
            EndEntityUsedAsCa => Self::IssuerNotCa,
            PathLenConstraintViolated => Self::PathTooLong,
            NameConstraintViolation | MalformedNameConstraint | InvalidNetworkMaskConstraint => {
                Self::NameConstraints
            }
            UnsupportedCriticalExtension => Self::CriticalExtension,
            UnsupportedSignatureAlgorithmContext(_)
            | UnsupportedSignatureAlgorithmForPublicKeyContext(_) => Self::Algorithm,
            CaUsedAsEndEntity => Self::CaAsLeaf,
            UnsupportedCertVersion => Self::Version1,
            MaximumNameConstraintComparisonsExceeded
            | MaximumPathBuildCallsExceeded
            | MaximumPathDepthExceeded
            | MaximumSignatureChecksExceeded => Self::TooComplex,
            CertNotValidForName(names) => {
                Self::Name(names.expected.to_str().into(), !names.presented.is_empty())
            }
            other => Self::Other(other.to_string()),
        }
    }
}

/// rustls picks the alert for the peer by the kind of error.
impl From<Refusal> for rustls::Error {
    fn from(refusal: Refusal) -> Self {
        Self::InvalidCertificate(match refusal {
            Refusal::Expired => CertificateError::Expired,
            Refusal::NotValidYet => CertificateError::NotValidYet,
            Refusal::UnknownIssuer => CertificateError::UnknownIssuer,
            Refusal::BadSignature => CertificateError::BadSignature,
            Refusal::Malformed => CertificateError::BadEncoding,
            Refusal::Purpose => CertificateError::InvalidPurpose,
            other => CertificateError::Other(OtherError(Arc::new(other))),
        })
    }
}

impl From<&CertificateError> for Refusal {
    fn from(error: &CertificateError) -> Self {
        use CertificateError::*;
        match error {
            Expired => Self::Expired,
            NotValidYet => Self::NotValidYet,
            UnknownIssuer => Self::UnknownIssuer,
            BadSignature => Self::BadSignature,
            BadEncoding => Self::Malformed,
            InvalidPurpose => Self::Purpose,
            UnsupportedSignatureAlgorithmContext { .. }
            | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => Self::Algorithm,
            Other(OtherError(inner)) => match inner.downcast_ref::<Self>() {
                Some(refusal) => refusal.clone(),
                None => Self::Other(inner.to_string()),
            },
            other => Self::Other(other.to_string()),
        }
    }
}

impl Refusal {
    /// In words, about a `peer` ("server" or "client") that the file of this `key` verifies.
    pub fn explain(&self, peer: &str, key: &str) -> String {
        let text = match self {
            Self::Expired => "expired",
            Self::NotValidYet => "not valid yet",
            Self::IssuerExpired => "expired: that of a CA in its chain",
            Self::IssuerNotValidYet => "not valid yet: that of a CA in its chain",
            Self::UnknownIssuer => "not signed by a trusted CA",
            Self::BadSignature => "has a bad signature, or an RSA key under 2048 bits",
            Self::Malformed => "is malformed",
            Self::Purpose => &format!("not meant for a {peer}"),
            Self::IssuerPurpose => &format!("signed by a CA that is not meant for a {peer}"),
            Self::IssuerNotCa => "signed by one that may not sign certificates",
            Self::PathTooLong => "chain is longer than one of its CAs allows",
            Self::NameConstraints => "has a name that its CA's name constraints do not allow",
            Self::CriticalExtension => {
                "chain has an unsupported critical extension, such as certificatePolicies"
            }
            Self::Algorithm => {
                "chain uses an unsupported algorithm, such as SHA-1 or an RSA-PSS key"
            }
            Self::CaAsLeaf => &format!("is self-signed or a CA's, and is not in {key}"),
            Self::Version1 => {
                &format!("is X.509 version 1, and not signed directly by one in {key}")
            }
            Self::TooComplex => "chain is too long or too complex to check",
            Self::Name(name, true) => &format!("not valid for {name}"),
            Self::Name(name, false) => &format!("not valid for {name}: it has no subjectAltName"),
            Self::Other(text) => &format!("refused: {text}"),
        };
        format!("certificate {text}")
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.explain("peer", "the CA file"))
    }
}

impl std::error::Error for Refusal {}
