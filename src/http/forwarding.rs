//! The fields that tell a server about the client, and a route's own edits.

use std::net::IpAddr;

use http::{HeaderName, Version};

use super::{
    fields::Fields,
    head::Request,
    names::{Name, Names},
};
use crate::config::HeaderEdits;

/// Who sent a request.
pub struct Sender<'a> {
    pub ip: IpAddr,
    /// `ip` as text.
    pub address: &'a str,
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
    fields.push(Name::XRealIp, sender.address.as_bytes());
    if let Some(subject) = sender.subject {
        fields.push(Name::XClientSubject, subject);
    }
    let via = match request.version {
        Version::HTTP_2 => "2 evenkeel",
        Version::HTTP_10 => "1.0 evenkeel",
        _ => "1.1 evenkeel",
    };
    fields.extend_list(Name::Via, via.as_bytes());
}

/// Some servers merge trailers into the headers, where these would pass for ours.
pub fn remove_from_trailers(trailers: &mut Fields, edits: Option<&HeaderEdits>) {
    if let Some(edits) = edits {
        remove(
            trailers,
            edits
                .remove
                .iter()
                .chain(edits.set.iter().map(|(name, _)| name)),
        );
    }
    trailers.remove(Names::IDENTITY.union(Names::FORWARDING));
}

pub fn remove<'a>(fields: &mut Fields, names: impl IntoIterator<Item = &'a HeaderName>) {
    for name in names {
        fields.retain(|other| !other.eq_ignore_ascii_case(name.as_ref()));
    }
}

pub fn edit(fields: &mut Fields, edits: &HeaderEdits) {
    remove(fields, &edits.remove);
    for (name, value) in &edits.set {
        fields.set(name.as_str(), value.as_bytes());
    }
}
