//! What an exchange leaves to the client's protocol.

use h2::Reason;

use super::report::Report;
use crate::proxy::upstream::{Lease, Upstream};

/// How an exchange ended, for the client's protocol to act on.
pub enum End {
    /// The response is complete.
    Complete,
    /// The response broke off. What was written should arrive, and must not look complete.
    Truncated(Reason),
    /// Nothing more needs to arrive.
    Reset(Reason),
    Upgraded(Box<Upgraded>),
}

/// After a 101. The request is logged when this is dropped.
pub struct Upgraded {
    pub report: Report,
    pub lease: Lease,
    pub upstream: Upstream,
}
