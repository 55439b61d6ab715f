//! After a try that gave no response: whose fault it was, and what is tried next.

use crate::proxy::upstream::{Failure, dial::DialError};

#[derive(Clone, Copy, Debug)]
pub struct Facts {
    pub is_idempotent: bool,
    /// All that was read of the body can be sent again.
    pub has_whole_body: bool,
    /// The server had waited a while for the client's body, and may have given up.
    pub is_client_stalled: bool,
    /// The client's upgrade offer made us speak HTTP/1.1 to a pool of HTTP/2.
    pub is_other_protocol: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Retry {
    No,
    /// The same server on a new connection, at no cost in `retries`.
    NewConnection,
    /// The same server over HTTP/2, at no cost in `retries`.
    WithoutUpgrade,
    OtherServer,
}

#[derive(Debug, PartialEq)]
pub struct Verdict {
    /// It counts as the server's failure, in the breaker and the metrics.
    pub blames_server: bool,
    pub retry: Retry,
}

impl Facts {
    /// `sent` says that the server may have acted on the request (RFC 9110, 9.2.2).
    pub fn may_repeat(self, sent: bool) -> bool {
        self.has_whole_body && (self.is_idempotent || !sent)
    }
}

pub fn decide(failure: Failure, facts: Facts) -> Verdict {
    use {DialError::*, Failure::*, Retry::*};
    let verdict = |blames_server, retry| Verdict {
        blames_server,
        retry,
    };
    let repeat = |sent, retry| if facts.may_repeat(sent) { retry } else { No };
    match failure {
        Dial(Local) => verdict(false, OtherServer),
        // A server may refuse HTTP/1.1 in the TLS handshake.
        Dial(Tls | Terminated) if facts.is_other_protocol => verdict(false, WithoutUpgrade),
        Dial(_) => verdict(true, OtherServer),
        Closed { reused: true, sent } if facts.may_repeat(sent) => verdict(false, NewConnection),
        Closed { .. } | BadResponse(_) if facts.is_other_protocol => {
            verdict(false, repeat(true, WithoutUpgrade))
        }
        Closed { sent, .. } => verdict(!facts.is_client_stalled, repeat(sent, OtherServer)),
        ServerOut => verdict(false, repeat(true, OtherServer)),
        Failure::Timeout | BadResponse(_) => verdict(!facts.is_other_protocol, No),
        Rejected {
            maybe_another: true,
            sent,
        } => verdict(false, repeat(sent, NewConnection)),
        Rejected { .. } | BadRequest(_) => verdict(false, No),
    }
}

#[cfg(test)]
mod tests;
