//! A failed TLS handshake, in plain words.

use std::io;

use rustls::{AlertDescription as Alert, Error, InvalidMessage, PeerIncompatible, PeerMisbehaved};

use super::refusal::Refusal;

/// Why a client's handshake failed.
pub fn client_failure(error: &io::Error) -> String {
    match (tls_error(error), error.kind()) {
        (Some(error), _) => explain(error, "client", "tls.client_ca"),
        (None, io::ErrorKind::UnexpectedEof) => "connection closed during the TLS handshake".into(),
        (None, io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe) => {
            "connection reset during the TLS handshake".into()
        }
        (None, _) => error.to_string(),
    }
}

/// The cause, if an error on a connection to a server comes from TLS. Under TLS 1.3, a server
/// refuses our certificate only after the handshake, so the first read may give such an error too.
pub fn server_failure(error: &io::Error) -> Option<String> {
    tls_error(error).map(|error| explain(error, "server", "tls.ca"))
}

fn tls_error(error: &io::Error) -> Option<&Error> {
    error.get_ref()?.downcast_ref()
}

fn explain(error: &Error, peer: &str, ca_key: &str) -> String {
    let is_server = peer == "server";
    let what = match error {
        Error::InvalidCertificate(bad) => return Refusal::from(bad).explain(peer, ca_key),
        Error::AlertReceived(alert) => &alert_meaning(*alert, is_server),
        Error::NoCertificatesPresented => "sent no certificate",
        Error::NoApplicationProtocol => "offers no application protocol (ALPN) that we speak",
        Error::PeerIncompatible(why) => incompatibility(why),
        Error::PeerMisbehaved(PeerMisbehaved::ServerNameMustContainOneHostName)
        | Error::InvalidMessage(InvalidMessage::InvalidServerName) => {
            "sent a server name (SNI) that is not a host name, such as one with a port"
        }
        Error::InvalidMessage(_) if is_server => return "server's answer is not TLS".into(),
        Error::InvalidMessage(
            InvalidMessage::InvalidContentType | InvalidMessage::UnknownProtocolVersion,
        ) => "does not speak TLS",
        Error::InvalidMessage(_) => "sent a malformed TLS message",
        Error::DecryptError => "sent a TLS record that cannot be decrypted",
        Error::InappropriateMessage { .. } | Error::InappropriateHandshakeMessage { .. } => {
            "sent a TLS message out of turn"
        }
        Error::PeerMisbehaved(why) => &format!("broke the TLS protocol: {}", words(why)),
        Error::General(why) if why.starts_with("no server certificate") => {
            "asked for a name whose certificate has not been obtained yet"
        }
        other => return format!("TLS handshake failed: {other}"),
    };
    format!("{peer} {what}")
}

fn alert_meaning(alert: Alert, is_server: bool) -> String {
    match alert {
        Alert::CertificateRequired => "requires a client certificate",
        Alert::ProtocolVersion if is_server => "offers neither TLS 1.2 nor 1.3",
        Alert::ProtocolVersion => "does not accept our TLS version",
        Alert::UnknownCA => "does not trust the CA of our certificate",
        Alert::CertificateExpired => "says that our certificate is expired or not valid yet",
        Alert::BadCertificate
        | Alert::CertificateUnknown
        | Alert::CertificateRevoked
        | Alert::UnsupportedCertificate => "refused our certificate",
        Alert::UnrecognisedName => "does not know the server name (SNI) that we sent",
        Alert::HandshakeFailure | Alert::InsufficientSecurity if is_server => {
            "refused the TLS handshake: no algorithm in common (an RSA-PSS key, old ciphers), \
             or it wants a client certificate"
        }
        other => return format!("refused the TLS handshake: {}", words(&other)),
    }
    .into()
}

fn incompatibility(why: &PeerIncompatible) -> &'static str {
    use PeerIncompatible::*;
    match why {
        NoCipherSuitesInCommon => "offers no cipher suite that we accept for this certificate",
        NoKxGroupsInCommon | NoEcPointFormatsInCommon | UncompressedEcPointsRequired => {
            "offers no key exchange that we accept"
        }
        NoSignatureSchemesInCommon | NoCertificateRequestSignatureSchemesInCommon => {
            "offers no signature algorithm that fits our certificate"
        }
        ServerDoesNotSupportTls12Or13 | Tls12NotOffered | SignatureAlgorithmsExtensionRequired => {
            "offers neither TLS 1.2 nor 1.3"
        }
        SupportedVersionsExtensionRequired | Tls12NotOfferedOrEnabled => {
            "offers no TLS version that tls.min_version allows"
        }
        _ => "lacks a TLS feature that we require",
    }
}

/// A name such as `DecodeError`, as "decode error".
fn words(name: &impl std::fmt::Debug) -> String {
    let mut text = String::new();
    for c in format!("{name:?}").chars() {
        if c.is_ascii_uppercase() && text.ends_with(|c: char| c.is_ascii_lowercase()) {
            text.push(' ');
        }
        text.push(c);
    }
    text.to_ascii_lowercase()
}
