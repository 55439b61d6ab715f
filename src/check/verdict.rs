//! The result of a probe.

use std::{borrow::Cow, io};

use super::reply::printable;
use crate::{config::Role, net, pool::Findings, tls};

#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    Pass(Cow<'static, str>),
    /// A pass that found something out.
    Reported(Cow<'static, str>, Findings),
    Fail(Cow<'static, str>),
    /// A failure that came after the server had reported this role.
    FailInRole(Cow<'static, str>, Role),
    /// This host ran out of something, which says nothing about the server.
    Local(Cow<'static, str>),
}

impl Verdict {
    pub fn pass(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::Pass(reason.into())
    }

    pub fn fail(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::Fail(reason.into())
    }
}

impl From<io::Error> for Verdict {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::*;
        if net::is_local(&error) {
            return Self::Local(error.to_string().into());
        }
        Self::fail(match error.kind() {
            ConnectionRefused => "connection refused",
            ConnectionReset | BrokenPipe => "connection reset",
            UnexpectedEof => "connection closed early",
            HostUnreachable => "no route to the host",
            NetworkUnreachable => "no route to the network",
            _ => {
                let cause = tls::server_failure(&error).unwrap_or_else(|| error.to_string());
                return Self::fail(printable(&cause));
            }
        })
    }
}

/// A step of a probe: an error ends the probe with that verdict.
pub type Step<T> = Result<T, Verdict>;
