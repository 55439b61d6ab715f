//! The field names that a proxy acts on. Each field is classified once, when it is parsed.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Name {
    Other,
    Authorization,
    Connection,
    ContentLength,
    ContentType,
    Cookie,
    Date,
    Expect,
    Forwarded,
    Host,
    Http2Settings,
    KeepAlive,
    MaxForwards,
    ProxyAuthorization,
    ProxyConnection,
    Te,
    Trailer,
    TransferEncoding,
    Upgrade,
    Via,
    XClientSubject,
    XForwardedFor,
    XForwardedHost,
    XForwardedProto,
    /// Any other `X-Forwarded-*`, and the three above when spelled with `_`.
    XForwardedOther,
    XRealIp,
}

use Name::*;

/// A set of names.
#[derive(Clone, Copy, Debug, Default)]
pub struct Names(u32);

impl Names {
    /// RFC 9110, 7.6.1.
    pub const HOP_BY_HOP: Self = Self::of(&[
        Connection,
        KeepAlive,
        ProxyConnection,
        Te,
        TransferEncoding,
        Upgrade,
        Http2Settings,
    ]);
    /// What servers take for our own statement about the client.
    pub const IDENTITY: Self = Self::of(&[XRealIp, XClientSubject]);
    /// The same, but a trusted proxy may send these.
    pub const FORWARDING: Self = Self::of(&[
        Forwarded,
        XForwardedFor,
        XForwardedHost,
        XForwardedProto,
        XForwardedOther,
    ]);

    pub const fn of(names: &[Name]) -> Self {
        match names {
            [] => Self(0),
            [first, rest @ ..] => Self::of(rest).with(*first),
        }
    }

    pub const fn with(self, name: Name) -> Self {
        Self(self.0 | 1 << name as u32)
    }

    pub const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn contains(self, name: Name) -> bool {
        self.0 & 1 << name as u32 != 0
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

impl From<Name> for Names {
    fn from(name: Name) -> Self {
        Self::default().with(name)
    }
}

impl Name {
    pub fn of(name: &[u8]) -> Self {
        let is =
            |known: Self| (name.eq_ignore_ascii_case(known.text().as_bytes())).then_some(known);
        let found = match name.len() {
            _ if matches!(name, [b'x' | b'X', b'-' | b'_', ..]) => (is(XForwardedFor)
                .or(is(XForwardedHost))
                .or(is(XForwardedProto)))
            .or_else(|| lookalike(name)),
            2 => is(Te),
            3 => is(Via),
            4 => is(Host).or(is(Date)),
            6 => is(Cookie).or(is(Expect)),
            7 => is(Trailer).or(is(Upgrade)),
            9 => is(Forwarded),
            10 => is(Connection).or(is(KeepAlive)),
            12 => is(ContentType).or(is(MaxForwards)),
            13 => is(Authorization),
            14 => is(ContentLength).or(is(Http2Settings)),
            16 => is(ProxyConnection),
            17 => is(TransferEncoding),
            19 => is(ProxyAuthorization),
            _ => None,
        };
        found.unwrap_or(Other)
    }

    /// The usual spelling.
    pub const fn text(self) -> &'static str {
        match self {
            Other => "",
            Authorization => "Authorization",
            Connection => "Connection",
            ContentLength => "Content-Length",
            ContentType => "Content-Type",
            Cookie => "Cookie",
            Date => "Date",
            Expect => "Expect",
            Forwarded => "Forwarded",
            Host => "Host",
            Http2Settings => "HTTP2-Settings",
            KeepAlive => "Keep-Alive",
            MaxForwards => "Max-Forwards",
            ProxyAuthorization => "Proxy-Authorization",
            ProxyConnection => "Proxy-Connection",
            Te => "TE",
            Trailer => "Trailer",
            TransferEncoding => "Transfer-Encoding",
            Upgrade => "Upgrade",
            Via => "Via",
            XClientSubject => "X-Client-Subject",
            XForwardedFor => "X-Forwarded-For",
            XForwardedHost => "X-Forwarded-Host",
            XForwardedProto => "X-Forwarded-Proto",
            XForwardedOther => "X-Forwarded-",
            XRealIp => "X-Real-IP",
        }
    }
}

/// Many servers read `_` in a name as `-`.
fn lookalike(name: &[u8]) -> Option<Name> {
    let same = |(a, b): (&u8, u8)| a.eq_ignore_ascii_case(&b) || (*a, b) == (b'_', b'-');
    [XRealIp, XClientSubject, XForwardedOther]
        .into_iter()
        .find(|&known| {
            let text = known.text();
            (name.len() == text.len() || known == XForwardedOther && name.len() > text.len())
                && name.iter().zip(text.bytes()).all(same)
        })
}

/// RFC 9110, 5.6.2.
pub fn is_token(bytes: &[u8]) -> bool {
    let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_!#$%&'*+.^`|~".contains(byte);
    !bytes.is_empty() && bytes.iter().all(allowed)
}
