//! One run of a check, and what all its kinds share.

use std::{
    borrow::Cow,
    cell::{Cell, OnceCell},
    net::{IpAddr, SocketAddr},
    num::NonZeroU32,
};

use super::{
    icmp_socket,
    request_line::RequestLine,
    socket::Origin,
    syn_socket, udp_hosts,
    verdict::{Step, Verdict},
};
use crate::{
    config::{Check, CheckKind, Role, format_duration},
    pool::{Server, Settings},
    tls::Connector,
};

/// What a thread's probes share.
#[derive(Default)]
pub struct Prober {
    pub syn: syn_socket::Sockets,
    pub ping: icmp_socket::Sockets,
    pub udp: udp_hosts::Hosts,
    /// For `tls` and `https` checks on a pool that has no TLS settings.
    pub unverified: OnceCell<Result<Connector, String>>,
}

impl Prober {
    /// Closes the shared sockets that none of these checks uses.
    pub fn release_unused(&self, checks: &[&Check]) {
        let used = |kind: fn(&CheckKind) -> bool, source| {
            let mut checks = checks.iter();
            checks.any(|check| kind(&check.kind) && check.source == source)
        };
        let pings = |kind: &CheckKind| matches!(kind, CheckKind::Ping | CheckKind::Udp(..));
        self.ping.retain(|source| used(pings, source));
        self.syn
            .retain(|source| used(|kind| *kind == CheckKind::Syn, source));
    }
}

/// What it means if time runs out now.
enum Silence {
    Missing(Cow<'static, str>),
    Means(Verdict),
}

pub struct Probe<'a> {
    pub prober: &'a Prober,
    pub settings: &'a Settings,
    pub check: &'a Check,
    pub server: &'a Server,
    /// Taken by the verdict, so that there is only one.
    report: Cell<Option<&'a dyn Fn(Verdict)>>,
    silence: Cell<Option<Silence>>,
    /// Set once an HTTP request is on its way.
    request: Cell<Option<RequestLine>>,
    role: Cell<Option<Role>>,
}

impl<'a> Probe<'a> {
    pub fn new(
        prober: &'a Prober,
        settings: &'a Settings,
        check: &'a Check,
        server: &'a Server,
        report: &'a dyn Fn(Verdict),
    ) -> Self {
        Self {
            prober,
            settings,
            check,
            server,
            report: Cell::new(Some(report)),
            silence: Cell::new(None),
            request: Cell::new(None),
            role: Cell::new(None),
        }
    }

    /// The verdict if time runs out now.
    pub fn timed_out(&self) -> Verdict {
        match self.silence.take() {
            Some(Silence::Means(verdict)) => verdict,
            Some(Silence::Missing(what)) => self.missing(&what),
            None => self.missing("answer"),
        }
    }

    fn missing(&self, what: &str) -> Verdict {
        let timeout = format_duration(self.check.timeout);
        Verdict::fail(format!("no {what} in {timeout}"))
    }

    /// Gives the verdict. Only the first counts.
    pub fn decide(&self, verdict: Verdict) {
        if let Some(report) = self.report.take() {
            report(match (verdict, self.request.take(), self.role.get()) {
                (Verdict::Fail(reason), _, Some(role)) => Verdict::FailInRole(reason, role),
                (Verdict::Fail(reason), Some(request), _) => {
                    Verdict::fail(format!("{reason} ({request})"))
                }
                (verdict, ..) => verdict,
            });
        }
    }

    /// From here on, a failure or a timeout still tells that the server has this role.
    pub fn found_role(&self, role: Role) {
        self.role.set(Some(role));
    }

    /// From here on, the reason for a failure shows this request.
    pub fn sending(&self, request: RequestLine) {
        self.request.set(Some(request));
    }

    /// From here on, running out of time fails with "no `what` in 2s".
    pub fn waiting_for(&self, what: impl Into<Cow<'static, str>>) {
        self.silence.set(Some(Silence::Missing(what.into())));
    }

    /// As [`Self::waiting_for`], naming an error that came too late for the previous probe.
    pub fn waiting_again_for(&self, what: &'static str, late_error: Option<String>) {
        match late_error {
            Some(error) => {
                let timeout = format_duration(self.check.timeout);
                let reason = format!("no {what} in {timeout}; the previous probe drew {error}");
                self.at_timeout(Verdict::fail(reason));
            }
            None => self.waiting_for(what),
        }
    }

    /// From here on, running out of time gives this verdict.
    pub fn at_timeout(&self, verdict: Verdict) {
        self.silence.set(Some(Silence::Means(verdict)));
    }

    pub fn ip(&self) -> Step<IpAddr> {
        let Some(ip) = self.server.location.ip().map(|ip| ip.to_canonical()) else {
            let kind = self.check.kind.name();
            return Err(Verdict::fail(format!(
                "a {kind} check cannot probe a Unix socket"
            )));
        };
        match self.check.source {
            Some(source) if source.is_ipv4() != ip.is_ipv4() => Err(Verdict::fail(format!(
                "check.source {source} is not of the server's address family"
            ))),
            _ => Ok(ip),
        }
    }

    /// Where its socket sends from.
    pub fn origin(&self) -> Step<Origin> {
        let mut origin = Origin::toward(self.ip()?, self.check.source);
        if let Some(zone) = self.server.location.zone() {
            origin.interface = match zone.index() {
                Ok(index) => NonZeroU32::new(index),
                Err(error) if error.raw_os_error() == Some(libc::ENODEV) => {
                    return Err(Verdict::fail(format!("this host has no interface {zone}")));
                }
                Err(error) => return Err(origin.setup_error(error)),
            };
        }
        Ok(origin)
    }

    /// The port to probe. A Unix socket has none.
    pub fn port(&self) -> Option<u16> {
        let (server, location) = (self.server, &self.server.location);
        let port = server.check_port.or(self.check.port).or(location.port());
        port.filter(|_| !self.is_unix())
    }

    pub fn is_unix(&self) -> bool {
        self.server.location.socket().is_some()
    }

    pub fn address(&self) -> Step<SocketAddr> {
        let (ip, port) = (self.ip()?, self.port());
        let port = port.ok_or(Verdict::fail("the server has no port: set check.port"))?;
        Ok(SocketAddr::new(ip, port))
    }

    pub fn host(&self) -> Cow<'a, str> {
        self.server.host_name()
    }
}
