//! Why a server gave no response.

use super::dial::DialError;
use crate::http::Invalid;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    Dial(DialError),
    /// The connection or the stream ended first.
    Closed {
        /// The connection had carried another request, so the server may just have found it idle.
        reused: bool,
        /// The server may have acted on the request.
        sent: bool,
    },
    /// `response_timeout` passed.
    Timeout,
    /// The server was removed, or turned unhealthy under `on_unhealthy = "close"`.
    ServerOut,
    /// The response is malformed or too large.
    BadResponse(Invalid),
    /// An HTTP/2 server ended the stream, or its whole connection, for what a request held.
    Rejected {
        /// That may have been another request on the connection.
        maybe_another: bool,
        sent: bool,
    },
    /// The server's protocol cannot carry this request.
    BadRequest(Invalid),
}
