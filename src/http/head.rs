//! The start line and headers of a request or a response, in one form for every HTTP version.
//!
//! What concerns only one connection is held as values and never as fields: the framing,
//! persistence, an upgrade and `TE: trailers`.

use http::{Method, StatusCode, Version};

use super::{
    fields::{Fields, Span, items},
    invalid::Invalid,
    length::{self, Framing},
    names::Name,
};

#[derive(Debug)]
pub struct Request {
    pub method: Method,
    pub version: Version,
    pub fields: Fields,
    pub framing: Framing,
    /// Whether the client's connection may carry another request.
    pub keep_alive: bool,
    pub accepts_trailers: bool,
    target: Span,
    upgrade: Option<Span>,
}

impl Request {
    /// `target` is a span of `fields`.
    pub(super) fn new(
        method: Method,
        target: Span,
        version: Version,
        mut fields: Fields,
    ) -> Result<Self, Invalid> {
        let (framing, is_certain) = length::take_from_request(&mut fields, version)?;
        let upgrade = requested_upgrade(&fields, version);
        let keep_alive = is_certain && is_persistent(&fields, version);
        let accepts_trailers = fields.lists(Name::Te, "trailers");
        fields.remove_hop_by_hop();
        Ok(Self {
            method,
            version,
            fields,
            framing,
            keep_alive,
            accepts_trailers,
            target,
            upgrade,
        })
    }

    pub fn target(&self) -> &[u8] {
        self.fields.slice(self.target)
    }

    pub fn set_target(&mut self, target: &[u8]) {
        self.target = self.fields.store(target);
    }

    /// The protocols that the client offers to switch to.
    pub fn upgrade(&self) -> Option<&[u8]> {
        self.upgrade.map(|span| self.fields.slice(span))
    }

    pub fn ignore_upgrade(&mut self) {
        self.upgrade = None;
    }

    /// Whether it offers an upgrade to this protocol, in any version.
    pub fn offers(&self, protocol: &[u8]) -> bool {
        fn name(protocol: &[u8]) -> &[u8] {
            &protocol[..memchr::memchr(b'/', protocol).unwrap_or(protocol.len())]
        }
        let mut offers = self.upgrade().into_iter().flat_map(items);
        offers.any(|offer| name(offer).eq_ignore_ascii_case(name(protocol)))
    }

    /// Whether its credentials log a connection in, not just this request (RFC 4559, 6).
    pub fn authenticates_connection(&self) -> bool {
        let proxy = self.fields.all(Name::ProxyAuthorization);
        let mut credentials = self.fields.all(Name::Authorization).chain(proxy);
        credentials.any(|value| {
            ["NTLM", "Negotiate", "Nego2", "Kerberos"]
                .iter()
                .any(|scheme| {
                    (value.get(..scheme.len()))
                        .is_some_and(|it| it.eq_ignore_ascii_case(scheme.as_bytes()))
                })
        })
    }
}

#[derive(Debug)]
pub struct Response {
    pub status: StatusCode,
    pub fields: Fields,
    pub framing: Framing,
    /// Whether the server's connection may carry another request.
    pub keep_alive: bool,
    reason: Option<Span>,
    upgrade: Option<Span>,
}

impl Response {
    /// One that we generate.
    pub fn new(status: StatusCode, framing: Framing) -> Self {
        Self {
            status,
            fields: Fields::default(),
            framing,
            keep_alive: true,
            reason: None,
            upgrade: None,
        }
    }

    /// `reason` is a span of `fields`. `to_head` says that the request's method was HEAD.
    pub(super) fn received(
        version: Version,
        status: StatusCode,
        reason: Option<Span>,
        mut fields: Fields,
        to_head: bool,
    ) -> Result<Self, Invalid> {
        let (framing, is_certain) =
            length::take_from_response(&mut fields, version, status, to_head)?;
        let keep_alive = is_certain && is_persistent(&fields, version);
        let upgrade = fields.spans(Name::Upgrade).next();
        fields.remove_hop_by_hop();
        Ok(Self {
            status,
            fields,
            framing,
            keep_alive,
            reason,
            upgrade: upgrade.filter(|_| status == StatusCode::SWITCHING_PROTOCOLS),
        })
    }

    pub fn reason(&self) -> &[u8] {
        match self.reason {
            Some(span) => self.fields.slice(span),
            None => self.status.canonical_reason().unwrap_or("").as_bytes(),
        }
    }

    /// The protocol that a 101 switches to.
    pub fn upgrade(&self) -> Option<&[u8]> {
        self.upgrade.map(|span| self.fields.slice(span))
    }

    /// Whether a final response follows this one.
    pub fn is_interim(&self) -> bool {
        self.status.is_informational() && !self.is_upgrade()
    }

    pub fn is_upgrade(&self) -> bool {
        self.status == StatusCode::SWITCHING_PROTOCOLS
    }

    /// A 101 may switch only to what the request offered (RFC 9110, 7.8).
    pub fn fits(&self, request: &Request) -> bool {
        let mut chosen = self.upgrade().into_iter().flat_map(items);
        !self.is_upgrade()
            || request.upgrade.is_some() && chosen.all(|protocol| request.offers(protocol))
    }
}

/// RFC 9112, 9.3.
fn is_persistent(fields: &Fields, version: Version) -> bool {
    !fields.lists(Name::Connection, "close")
        && (version != Version::HTTP_10 || fields.lists(Name::Connection, "keep-alive"))
}

fn requested_upgrade(fields: &Fields, version: Version) -> Option<Span> {
    // An h2c tunnel would take later requests past the routes and the forwarding headers.
    let is_http2 = |item: &[u8]| matches!(item, [b'h' | b'H', b'2', ..]);
    fields.spans(Name::Upgrade).next().filter(|&offers| {
        version == Version::HTTP_11
            && fields.lists(Name::Connection, "upgrade")
            && !items(fields.slice(offers)).any(is_http2)
    })
}
