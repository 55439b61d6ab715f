//! What is the same for every request of one listener.

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

#[derive(Clone, Default, PartialEq)]
pub struct Site {
    pub is_http: bool,
    pub is_tls: bool,
    /// If the listener has just one.
    pub port: Option<u16>,
    /// `None` where a certificate is optional.
    pub has_client_certificate: Option<bool>,
    pub accepts_proxy_protocol: bool,
    /// Routes test the `Host` header, as any other, and have no `host` key.
    pub tests_host_header: bool,
}

impl Site {
    pub fn scheme(&self) -> &'static str {
        if self.is_tls { "https" } else { "http" }
    }
}

pub fn everyone() -> Vec<IpNet> {
    vec![Ipv4Net::default().into(), Ipv6Net::default().into()]
}
