//! Whom an exchange is waiting for, and for how long it may.

use std::time::Duration;

use super::pump::Flow;

/// How long a server may be silent before we send the 100 that the client expects.
const CONTINUE_AFTER: Duration = Duration::from_millis(250);
/// The silence that ends the wait for a client that has been told that its connection closes.
pub const LINGER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wait {
    /// For the server's 100. Then we send one.
    Continue,
    /// For the client to send more of the body. Then 408.
    RequestBody,
    /// For the server to take more of the body, or to respond. Then 504.
    Response,
    /// For the server to send more of its body. Then a reset.
    ResponseBody,
    /// For the client to take more of that body. Then a reset.
    ClientRead,
    /// The response is complete: for more of the request's body to move. Then a close.
    RestOfUpload,
    /// The same, where the client has been told that it need not send more.
    Linger,
}

/// Activity that wakes no task, and yet renews a deadline.
#[derive(Debug, PartialEq)]
pub struct RenewedBy {
    /// The peer has taken data from our socket's send buffer.
    pub server_reading: bool,
    pub client_reading: bool,
    /// Any frame on the client's connection: a gRPC call may be silent while that lives.
    pub connection: bool,
}

impl Wait {
    pub fn before_response(upload: Flow, awaits_continue: bool) -> Self {
        match upload {
            Flow::AwaitsSource if awaits_continue => Self::Continue,
            Flow::AwaitsSource => Self::RequestBody,
            Flow::AwaitsSink | Flow::Done => Self::Response,
        }
    }

    /// `is_closing` says that the response told the client so.
    pub fn after_response(download: Flow, is_closing: bool) -> Self {
        match download {
            Flow::AwaitsSource => Self::ResponseBody,
            Flow::AwaitsSink => Self::ClientRead,
            Flow::Done if is_closing => Self::Linger,
            Flow::Done => Self::RestOfUpload,
        }
    }

    /// From the last progress.
    pub fn limit(self, idle_timeout: Duration, response_timeout: Duration) -> Duration {
        match self {
            Self::Continue => CONTINUE_AFTER,
            Self::Response => response_timeout,
            Self::Linger => LINGER.min(idle_timeout),
            Self::RequestBody | Self::ResponseBody | Self::ClientRead | Self::RestOfUpload => {
                idle_timeout
            }
        }
    }

    pub fn renewed_by(self, is_grpc: bool) -> RenewedBy {
        let (server_reading, client_reading) = match self {
            Self::Continue | Self::RequestBody => (false, false),
            Self::Response | Self::Linger => (true, false),
            Self::ResponseBody | Self::ClientRead | Self::RestOfUpload => (true, true),
        };
        RenewedBy {
            server_reading,
            client_reading,
            connection: is_grpc && matches!(self, Self::RequestBody | Self::ResponseBody),
        }
    }

    /// Whether the time counts as the server's.
    pub fn is_for_server(self) -> bool {
        matches!(self, Self::Continue | Self::Response)
    }
}

#[cfg(test)]
mod tests;
