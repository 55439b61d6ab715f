//! What clients and servers speak.

use super::words::{Word, only_for, words};

words! {
    pub enum Protocol { Tcp, Udp, Tls, Http, Https }

    pub enum HttpVersion {
        #[strum(serialize = "1.1")]
        Http1,
        #[strum(serialize = "2")]
        Http2,
    }
}

pub(super) const HTTP: &[Protocol] = &[Protocol::Http, Protocol::Https];

impl Protocol {
    pub fn name(self) -> &'static str {
        self.word()
    }

    pub fn is_http(self) -> bool {
        matches!(self, Self::Http | Self::Https)
    }

    /// The objection to a key that only works with these protocols.
    pub(super) fn unless_among(self, fits: &[Self]) -> Option<String> {
        // The one that keeps what the listener already does.
        let nearest = match self {
            Self::Http | Self::Tls => Self::Https,
            other => other,
        };
        only_for(fits, self, nearest, "listener", "protocol")
    }
}
