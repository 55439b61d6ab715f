//! The fields that tell a server about the client.

use std::net::{IpAddr, SocketAddr};

use http::Version;

use super::{
    edits::{self, Edits},
    fields::Fields,
    head::Request,
    names::{Name, Names},
};

/// Who sent a request.
pub struct Sender<'a> {
    pub ip: IpAddr,
    /// `ip` as text.
    pub address: &'a str,
    /// `ip`, or the client that this trusted proxy names.
    pub client: IpAddr,
    pub is_tls: bool,
    /// The subject of its verified certificate.
    pub subject: Option<&'a [u8]>,
    /// It is one of `trusted_proxies`.
    pub is_trusted: bool,
}

pub fn add(request: &mut Request, sender: &Sender<'_>) {
    let fields = &mut request.fields;
    fields.remove(match sender.is_trusted {
        true => Names::IDENTITY,
        false => Names::IDENTITY.union(Names::FORWARDING),
    });
    let scheme = if sender.is_tls { "https" } else { "http" };
    if fields.has(Name::Forwarded) {
        let node = match sender.ip {
            IpAddr::V4(ip) => format!("for={ip};proto={scheme}"),
            IpAddr::V6(ip) => format!("for=\"[{ip}]\";proto={scheme}"),
        };
        fields.extend_list(Name::Forwarded, node.as_bytes());
    }
    fields.extend_list(Name::XForwardedFor, sender.address.as_bytes());
    if !fields.has(Name::XForwardedProto) {
        fields.push(Name::XForwardedProto, scheme.as_bytes());
    }
    let host = fields.spans(Name::Host).next();
    if let Some(host) = host.filter(|_| !fields.has(Name::XForwardedHost)) {
        fields.push_span(Name::XForwardedHost, host);
    }
    match sender.client == sender.ip {
        true => fields.push(Name::XRealIp, sender.address.as_bytes()),
        false => fields.push(Name::XRealIp, sender.client.to_string().as_bytes()),
    }
    if let Some(subject) = sender.subject {
        fields.push(Name::XClientSubject, subject);
    }
    let via = match request.version {
        Version::HTTP_3 => "3 evenkeel",
        Version::HTTP_2 => "2 evenkeel",
        Version::HTTP_10 => "1.0 evenkeel",
        _ => "1.1 evenkeel",
    };
    fields.extend_list(Name::Via, via.as_bytes());
}

/// Some servers merge trailers into the headers, where these would pass for ours.
pub fn remove_from_trailers(trailers: &mut Fields, edits: Edits<'_>) {
    for edits in edits.into_iter().flatten() {
        trailers.retain(|name| !edits::touches(edits, name));
    }
    trailers.remove(Names::IDENTITY.union(Names::FORWARDING));
}

/// The last address in `X-Forwarded-For` that is not a trusted proxy, or the first if all are. Its
/// port is 0 unless the entry has one. `None` if an entry on the way cannot be read.
pub fn named_client(fields: &Fields, is_trusted: impl Fn(IpAddr) -> bool) -> Option<SocketAddr> {
    let mut client = None;
    for line in fields.all(Name::XForwardedFor).rev() {
        for entry in line.rsplit(|&byte| byte == b',') {
            let named = address(str::from_utf8(entry.trim_ascii()).ok()?)?;
            if !is_trusted(named.ip()) {
                return Some(named);
            }
            client = Some(named);
        }
    }
    client
}

fn address(entry: &str) -> Option<SocketAddr> {
    let bare = entry.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
    let named = match bare.unwrap_or(entry).parse() {
        Ok(ip) => SocketAddr::new(ip, 0),
        Err(_) => entry.parse().ok()?,
    };
    Some(SocketAddr::new(named.ip().to_canonical(), named.port()))
}
