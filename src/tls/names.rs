//! The names that a certificate stands for.

use std::net::IpAddr;

use rustls::pki_types::ServerName;
use x509_parser::{certificate::X509Certificate, extensions::GeneralName};

/// The host names and addresses of a certificate, in lower case; with none, its common names.
pub fn names(certificate: &X509Certificate) -> Vec<String> {
    let extension = certificate.subject_alternative_name().ok().flatten();
    let listed = extension.iter().flat_map(|it| &it.value.general_names);
    let mut names: Vec<String> = listed
        .filter_map(|name| match *name {
            GeneralName::DNSName(name) => Some(name.to_owned()),
            GeneralName::IPAddress(bytes) => <[u8; 4]>::try_from(bytes)
                .map(IpAddr::from)
                .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
                .ok()
                .map(|ip| ip.to_string()),
            _ => None,
        })
        .collect();
    if names.is_empty() {
        let common = certificate.subject().iter_common_name();
        names.extend(common.flat_map(|name| name.as_str()).map(str::to_owned));
    }
    let plain = |name: &String| name.trim_end_matches('.').to_ascii_lowercase();
    names.iter().map(plain).collect()
}

/// Whether one of a certificate's names stands for `name`; a wildcard stands for one label.
pub fn covers(listed: &str, name: &ServerName<'_>) -> bool {
    let text = name.to_str();
    let text = text.trim_end_matches('.');
    match (listed.strip_prefix("*."), name, text.split_once('.')) {
        (Some(parent), ServerName::DnsName(_), Some((_, rest))) => {
            rest.eq_ignore_ascii_case(parent)
        }
        _ => text.eq_ignore_ascii_case(listed),
    }
}
