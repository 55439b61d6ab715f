//! Routes a request, and readies its headers for a server.

use std::rc::Rc;

use bytes::Bytes;
use http::{Method, StatusCode};

use super::{client::HttpClient, compress, error::ProxyError, rate_limit, report::Report, split};
use crate::{
    acme,
    config::{Action, ClientAddress, HttpVersion, Redirect, Respond},
    http::{Framing, Name, Request, Response, edits, forwarding, target, validate},
    proxy::{
        listener::{Ending, Matched, Side, within},
        upstream::Pool,
    },
    route::{self, Incoming},
};

pub enum Plan {
    Forward(Rc<Pool>),
    Respond(Response, Bytes),
}

pub fn plan(
    request: &mut Request,
    client: &HttpClient,
    report: &mut Report,
) -> Result<Plan, ProxyError> {
    let (routes, config) = (&report.routes, report.routes.config());
    let is_trusted = |ip| within(&config.trusted_proxies, ip);
    if config.client_address == ClientAddress::Forwarded
        && is_trusted(client.tcp.ends.client.ip())
        && let Some(named) = forwarding::named_client(&request.fields, is_trusted)
    {
        report.entry.client = named;
    }
    validate::request(request, client.tcp.ends.called)?;
    if routes.uses_host {
        let host = route::plain_host(host(request)).unwrap_or_default();
        report.host = host.to_ascii_lowercase().into();
    }
    if let Some(body) = acme::http_response(config, request.target()) {
        report.ending = Some(Ending(Side::Evenkeel, "acme_challenge"));
        let response = Response::new(StatusCode::OK, Framing::Length(body.len() as u64));
        return Ok(Plan::Respond(response, body.into()));
    }
    rate_limit::check(request, report)?;
    if (config.max_body_size).is_some_and(|most| request.framing.length() > Some(most)) {
        return Err(ProxyError::BODY_TOO_LARGE);
    }
    if validate::is_last_hop(request) {
        report.ending = Some(Ending(Side::Evenkeel, "max_forwards"));
        return match request.method {
            Method::OPTIONS => Ok(Plan::Respond(
                Response::new(StatusCode::OK, Framing::Length(0)),
                Bytes::new(),
            )),
            _ => Err(ProxyError::METHOD),
        };
    }
    // First, so that no condition sees a forwarding header that the client made up.
    forwarding::add(request, &client.as_sender(config, report.entry.client.ip()));
    let matched = find_route(request, client, report);
    report.entry.matched = matched;
    rate_limit::check(request, report)?;
    report.negotiation = compress::negotiate(request, report);
    let route = routes.route(matched);
    match route.map(|route| &route.action) {
        Some(Action::Redirect(to)) => {
            report.ending = Some(Ending(Side::Evenkeel, "redirect"));
            return Ok(Plan::Respond(redirect(to, request), Bytes::new()));
        }
        Some(action @ Action::Respond(fixed)) => {
            let reason = if action.is_denial() {
                "denied"
            } else {
                "respond"
            };
            report.ending = Some(Ending(Side::Evenkeel, reason));
            return Ok(respond(fixed, client, report));
        }
        _ => {}
    }
    let pool = routes.target(matched).pool.clone();
    let pool = pool.ok_or(ProxyError::NO_ROUTE)?;
    rewrite(request, client, report);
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

fn find_route(request: &Request, client: &HttpClient, report: &Report) -> Matched {
    if report.routes.config().routes.is_empty() {
        return Matched::Fallback;
    }
    let matched = report.routes.find(&Incoming {
        client: report.entry.client.ip(),
        host: Some(host(request)),
        path: &target::text(target::split(request.target()).0),
        request: Some(request),
    });
    split::choose(matched, request, client, report)
}

fn respond(respond: &Respond, client: &HttpClient, report: &Report) -> Plan {
    let status = StatusCode::from_u16(respond.status).unwrap_or_default();
    let framing = match status {
        StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED => Framing::Omitted(None),
        _ => Framing::Length(0),
    };
    let (mut response, pages) = (Response::new(status, framing), &report.routes.shared.pages);
    let own = (report.entry.matched.index()).and_then(|index| pages.of_route(index));
    let page = own.or_else(|| pages.of_error(respond.status));
    let body = page.map_or(Bytes::new(), |page| page.put_in(&mut response));
    edits::set(
        &mut response.fields,
        &respond.headers,
        &report.variables(client),
    );
    Plan::Respond(response, body)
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

fn rewrite(request: &mut Request, client: &HttpClient, report: &Report) {
    let all = report.routes.request_edits(report.entry.matched);
    for own in all.into_iter().flatten() {
        edits::apply(&mut request.fields, own, &report.variables(client));
    }
    if let Some((old, new)) = report.route().and_then(|route| route.prefix_change()) {
        let (path, _) = target::split(request.target());
        let changed = route::replace_prefix(path, old, new);
        request.set_target(&[&changed, &request.target()[path.len()..]].concat());
    }
}
