//! Our own error responses: short, free of addresses, and with the cause in `Proxy-Status`
//! (RFC 9209).

use std::time::Duration;

use http::StatusCode;

use super::downstream::After;
use crate::{
    http::{Framing, Invalid, Name, Response},
    meter::Rejection,
    pool::Refusal,
    proxy::{
        stream::BodyError,
        upstream::{Failure, dial::DialError},
    },
};

const METHODS: &str = "GET, HEAD, POST, PUT, DELETE, PATCH, OPTIONS";

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ProxyError {
    pub status: StatusCode,
    /// An error type of RFC 9209.
    pub kind: &'static str,
    details: &'static str,
    /// Seconds until a rate limit admits the client again, or 0.
    retry_after: u32,
}

impl ProxyError {
    pub const MALFORMED: Self = Self::request(StatusCode::BAD_REQUEST, "malformed request");
    pub const BAD_HOST: Self =
        Self::request(StatusCode::BAD_REQUEST, "missing, repeated or invalid host");
    pub const BAD_BODY: Self =
        Self::request(StatusCode::BAD_REQUEST, "malformed or incomplete body");
    pub const METHOD: Self = Self::request(StatusCode::METHOD_NOT_ALLOWED, "method not supported");
    pub const HEADER_TIMEOUT: Self =
        Self::request(StatusCode::REQUEST_TIMEOUT, "header_timeout passed");
    pub const BODY_TIMEOUT: Self =
        Self::request(StatusCode::REQUEST_TIMEOUT, "idle_timeout passed");
    pub const BODY_TOO_LARGE: Self =
        Self::request(StatusCode::PAYLOAD_TOO_LARGE, "body above max_body_size");
    pub const EXPECTATION: Self =
        Self::request(StatusCode::EXPECTATION_FAILED, "unknown expectation");
    pub const HEADERS_TOO_LARGE: Self = Self::request(
        StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
        "headers above max_header_size, or over 1,000 fields",
    );
    pub const TARGET_TOO_LONG: Self =
        Self::request(StatusCode::URI_TOO_LONG, "request target too long");
    pub const PLAIN_HTTP: Self = Self::request(
        StatusCode::BAD_REQUEST,
        "plain HTTP was sent to an HTTPS port",
    );
    pub const CODING: Self =
        Self::request(StatusCode::NOT_IMPLEMENTED, "transfer coding not supported");
    pub const NO_ROUTE: Self = Self::new(
        StatusCode::NOT_FOUND,
        "destination_not_found",
        "no route matches",
    );
    pub const NO_SERVER: Self = Self::new(
        StatusCode::SERVICE_UNAVAILABLE,
        "destination_unavailable",
        "no server is usable",
    );
    pub const FULL: Self = Self::new(
        StatusCode::SERVICE_UNAVAILABLE,
        "connection_limit_reached",
        "every server is at max_connections",
    );
    pub const QUEUE_FULL: Self = Self {
        details: "the queue is at its size",
        ..Self::FULL
    };
    pub const QUEUE_TIMEOUT: Self = Self {
        details: "the queue's timeout passed",
        ..Self::FULL
    };
    pub const TERMINATED: Self = Self::new(
        StatusCode::BAD_GATEWAY,
        "connection_terminated",
        "the server closed before it responded",
    );
    pub const BAD_RESPONSE: Self = Self::new(
        StatusCode::BAD_GATEWAY,
        "http_protocol_error",
        "the server's response is malformed",
    );
    pub const REJECTED: Self = Self::new(
        StatusCode::BAD_GATEWAY,
        "http_protocol_error",
        "the server refused the request as malformed or excessive",
    );
    pub const RESPONSE_TOO_LARGE: Self = Self::new(
        StatusCode::BAD_GATEWAY,
        "http_response_header_section_size",
        "the server's headers are too large, or have over 1,000 fields",
    );
    pub const NO_RESPONSE: Self = Self::new(
        StatusCode::GATEWAY_TIMEOUT,
        "http_response_timeout",
        "response_timeout passed",
    );

    const fn new(status: StatusCode, kind: &'static str, details: &'static str) -> Self {
        Self {
            status,
            kind,
            details,
            retry_after: 0,
        }
    }

    const fn request(status: StatusCode, details: &'static str) -> Self {
        Self::new(status, "http_request_error", details)
    }

    pub(super) fn rate_limited(wait: Duration) -> Self {
        let status = StatusCode::TOO_MANY_REQUESTS;
        Self {
            retry_after: wait.as_nanos().div_ceil(1_000_000_000) as u32,
            ..Self::new(status, "http_request_denied", "above rate_limit")
        }
    }

    /// For the access log.
    pub(super) fn reason(self) -> &'static str {
        match self.retry_after {
            0 => self.kind,
            _ => Rejection::RateLimit.name(),
        }
    }

    pub(super) fn after(self) -> After {
        match self {
            Self::MALFORMED | Self::BAD_HOST => After::Reset,
            _ if self.kind == Self::MALFORMED.kind => After::Close,
            _ => After::Continue,
        }
    }

    /// With its body.
    pub(super) fn to_response(self) -> (Response, String) {
        let (kind, details) = (self.kind, self.details);
        let body = format!("{}: {details}\n", self.status);
        let mut response = Response::new(self.status, Framing::Length(body.len() as u64));
        let cause = format!("evenkeel; error={kind}; details=\"{details}\"");
        response.fields.push(Name::ContentType, b"text/plain");
        response.fields.push_named("proxy-status", cause.as_bytes());
        if self == Self::METHOD {
            response.fields.push_named("allow", METHODS.as_bytes());
        }
        if self.retry_after > 0 {
            let seconds = self.retry_after.to_string();
            (response.fields).push_named("retry-after", seconds.as_bytes());
        }
        (response, body)
    }
}

/// Of a request.
impl From<Invalid> for ProxyError {
    fn from(invalid: Invalid) -> Self {
        match invalid {
            Invalid::Malformed => Self::MALFORMED,
            Invalid::TooLarge => Self::HEADERS_TOO_LARGE,
            Invalid::TargetTooLong => Self::TARGET_TOO_LONG,
            Invalid::Coding => Self::CODING,
            Invalid::Host => Self::BAD_HOST,
            Invalid::Method => Self::METHOD,
            Invalid::Expectation => Self::EXPECTATION,
        }
    }
}

/// Of a request's body.
impl From<BodyError> for ProxyError {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::TooLarge => Self::BODY_TOO_LARGE,
            _ => Self::BAD_BODY,
        }
    }
}

impl From<Refusal> for ProxyError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NoServer => Self::NO_SERVER,
            Refusal::Full => Self::FULL,
            Refusal::QueueFull => Self::QUEUE_FULL,
            Refusal::QueueTimeout => Self::QUEUE_TIMEOUT,
        }
    }
}

impl From<Failure> for ProxyError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Dial(error) => error.into(),
            Failure::Closed { .. } | Failure::ServerOut => Self::TERMINATED,
            Failure::Timeout => Self::NO_RESPONSE,
            Failure::BadResponse(Invalid::TooLarge) => Self::RESPONSE_TOO_LARGE,
            Failure::BadResponse(_) => Self::BAD_RESPONSE,
            Failure::Rejected { .. } => Self::REJECTED,
            Failure::BadRequest(invalid) => invalid.into(),
        }
    }
}

impl From<DialError> for ProxyError {
    fn from(error: DialError) -> Self {
        let (status, details) = match error {
            DialError::Timeout => (StatusCode::GATEWAY_TIMEOUT, "connect_timeout passed"),
            DialError::Local => (
                StatusCode::SERVICE_UNAVAILABLE,
                "out of descriptors or ports",
            ),
            _ => (StatusCode::BAD_GATEWAY, "no connection to a server"),
        };
        Self::new(status, error.name(), details)
    }
}
