//! Routes a request, and readies its headers for a server.

use std::rc::Rc;

use http::{Method, StatusCode};

use super::{client::HttpClient, compress, error::ProxyError, rate_limit, report::Report};
use crate::{
    config::{Action, HttpVersion, PathMatch, Redirect, Route},
    http::{Framing, Name, Request, Response, forwarding, target, validate},
    proxy::{
        listener::{Ending, Matched, Routes, Side},
        upstream::Pool,
    },
    route,
};

pub enum Plan {
    Forward(Rc<Pool>),
    /// With no body.
    Respond(Response),
}

pub fn plan(
    request: &mut Request,
    client: &HttpClient,
    report: &mut Report,
) -> Result<Plan, ProxyError> {
    let (routes, config) = (&report.routes, report.routes.config());
    validate::request(request, client.tcp.ends.called)?;
    rate_limit::check(request, report)?;
    if (config.max_body_size).is_some_and(|most| request.framing.length() > Some(most)) {
        return Err(ProxyError::BODY_TOO_LARGE);
    }
    if validate::is_last_hop(request) {
        report.ending = Some(Ending(Side::Evenkeel, "max_forwards"));
        return match request.method {
            Method::OPTIONS => Ok(Plan::Respond(Response::new(
                StatusCode::OK,
                Framing::Length(0),
            ))),
            _ => Err(ProxyError::METHOD),
        };
    }
    let matched = find_route(routes, request);
    report.entry.matched = matched;
    rate_limit::check(request, report)?;
    report.negotiation = compress::negotiate(request, report);
    let route = routes.route(matched);
    if let Some(Action::Redirect(to)) = route.map(|route| &route.action) {
        report.ending = Some(Ending(Side::Evenkeel, "redirect"));
        return Ok(Plan::Respond(redirect(to, request)));
    }
    let pool = routes.target(matched).pool.clone();
    let pool = pool.ok_or(ProxyError::NO_ROUTE)?;
    forwarding::add(request, &client.as_sender(config));
    if let Some(route) = route {
        rewrite(request, route);
    }
    // Java's clients offer this on every plain request (RFC 2817). HTTP/2 has no such thing.
    if request.offers(b"TLS") && pool.with_config(|pool| pool.http_version == HttpVersion::Http2) {
        request.ignore_upgrade();
    }
    Ok(Plan::Forward(pool))
}

/// Validation has left one that is ASCII.
fn host(request: &Request) -> &str {
    let host = request.fields.get(Name::Host).unwrap_or_default();
    str::from_utf8(host).unwrap_or_default()
}

fn find_route(routes: &Routes, request: &Request) -> Matched {
    if routes.config().routes.is_empty() {
        return Matched::Fallback;
    }
    let (path, _) = target::split(request.target());
    routes.find(Some(host(request)), &target::text(path))
}

fn redirect(redirect: &Redirect, request: &Request) -> Response {
    let (path, query) = target::split(request.target());
    let (path, query) = (target::text(path), query.map(target::text));
    let host = route::host_name(host(request));
    let to = route::redirect_target(&redirect.to, host, &path, query.as_deref());
    let mut response = Response::new(redirect.status, Framing::Length(0));
    response.fields.push_named("location", to.as_bytes());
    response
}

fn rewrite(request: &mut Request, route: &Route) {
    forwarding::edit(&mut request.fields, &route.request_headers);
    if let (true, PathMatch::Prefix(prefix)) = (route.strip_prefix, &route.path) {
        let (path, _) = target::split(request.target());
        let rest = route::strip_prefix(path, prefix);
        request.set_target(&[&rest, &request.target()[path.len()..]].concat());
    }
}
