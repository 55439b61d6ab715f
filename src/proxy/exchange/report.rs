//! What the metrics and the access log are told of one request, when this is dropped.

use std::{rc::Rc, sync::Arc, time::Duration};

use http::Version;

use super::client::HttpClient;
use crate::{
    clock,
    config::Route,
    http::{
        Name, Request,
        compression::{Coding, Negotiation},
        edits::Variables,
        target,
    },
    pool::Server,
    proxy::{
        listener::{Ending, LogEntry, RequestFields, Routes, millis},
        upstream::Lease,
    },
};

/// The status of a request whose client left before any response, as other proxies log it.
const CLIENT_LEFT: u16 = 499;

pub struct Report {
    /// The configuration that the request began under.
    pub routes: Rc<Routes>,
    pub entry: LogEntry,
    pub status: u16,
    pub ending: Option<Ending>,
    /// Only where `compress` is set.
    pub negotiation: Option<Negotiation>,
    /// These two only where a format uses them.
    pub host: Box<str>,
    request_id: Option<[u8; 32]>,
    is_counted: bool,
    /// Only where there is an access log.
    details: Option<Box<Details>>,
}

struct Details {
    request: RequestFields,
    server: Option<Arc<Server>>,
}

impl Report {
    pub fn new(client: &HttpClient, request: Option<&Request>) -> Self {
        let routes = client.tcp.listener().routes();
        let request_id = routes.uses_request_id.then(new_request_id);
        let details = routes.shared.access_log.as_ref().map(|_| {
            let mut request = request.map(describe).unwrap_or_default();
            request.request_id = request_id.map(|id| String::from_utf8_lossy(&id).into());
            let server = None;
            Box::new(Details { request, server })
        });
        Self {
            entry: LogEntry::new(client.tcp.ends.client, clock::now()),
            status: CLIENT_LEFT,
            ending: None,
            negotiation: None,
            host: Box::default(),
            request_id,
            is_counted: false,
            details,
            routes,
        }
    }

    pub fn route(&self) -> Option<&Route> {
        self.routes.route(self.entry.matched)
    }

    pub fn variables<'a>(&'a self, client: &'a HttpClient) -> Variables<'a> {
        Variables {
            client_ip: self.entry.client.ip(),
            host: &self.host,
            is_tls: client.is_tls,
            port: client.tcp.ends.called.port(),
            request_id: self.request_id.as_ref().map_or(&[], |id| id),
            client_cert: client.certificate(),
        }
    }

    pub fn trying(&mut self, lease: &Lease, servers_before: usize) {
        self.entry.tries = servers_before as u32 + 1;
        if let Some(details) = &mut self.details {
            details.server = Some(lease.local.server.clone());
        }
    }

    pub fn responded(&mut self, took: Duration) {
        if let Some(details) = &mut self.details {
            details.request.response_ms = Some(millis(took));
        }
    }

    pub fn compressed(&mut self, coding: Coding) {
        if let Some(details) = &mut self.details {
            details.request.encoding = Some(coding.name());
        }
    }

    /// The request's fields in the access log, for a process that will write the line instead.
    pub fn log_fields(&mut self) -> serde_json::Map<String, serde_json::Value> {
        let mut fields = self.entry.routing_fields(&self.routes);
        if let Some(details) = &mut self.details {
            details.request.status = self.status;
            if let Ok(serde_json::Value::Object(request)) = serde_json::to_value(&details.request) {
                fields.extend(request);
            }
        }
        fields
    }

    pub fn skip_log(&mut self) {
        self.details = None;
    }

    /// Counts the request in the metrics now, and not at the drop.
    pub fn count(&mut self, now: Duration) {
        self.is_counted = true;
        let took = now.saturating_sub(self.entry.began);
        (self.routes.requests(self.entry.matched)).count(self.status, took);
    }
}

impl Drop for Report {
    fn drop(&mut self) {
        if !self.is_counted {
            self.count(clock::now());
        }
        if let Some(details) = &mut self.details {
            details.request.status = self.status;
            let ending = self.ending.unwrap_or(Ending::CLIENT_CLOSED);
            let server = details.server.as_ref().map(|server| &*server.name);
            (self.entry).log(&self.routes, server, Some(&details.request), ending);
        }
    }
}

/// In hexadecimal.
fn new_request_id() -> [u8; 32] {
    let random = fastrand::u128(..);
    std::array::from_fn(|at| b"0123456789abcdef"[(random >> (4 * at)) as usize & 15])
}

/// As the client sent it, before any check or edit.
fn describe(request: &Request) -> RequestFields {
    let (host, path) = match target::split_absolute(request.target()) {
        Some((authority, path)) => (Some(authority), path),
        None => (request.fields.get(Name::Host), request.target()),
    };
    RequestFields {
        method: Some(request.method.as_str().into()),
        host: host.map(|host| target::text(host).into()),
        path: Some(target::text(path).into()),
        version: Some(match request.version {
            Version::HTTP_3 => "HTTP/3",
            Version::HTTP_2 => "HTTP/2",
            Version::HTTP_10 => "HTTP/1.0",
            _ => "HTTP/1.1",
        }),
        ..RequestFields::default()
    }
}
