//! Chooses a request's pool, where its route has a split.

use super::{client::HttpClient, report::Report, sticky::StickyCookie};
use crate::{
    balance,
    config::{Action, HashKey},
    http::{Request, target},
    proxy::listener::{Matched, Target},
};

/// The part of a request that a key names, unless that is the client's address.
pub fn key_of<'a>(request: &'a Request, key: &HashKey) -> Option<&'a [u8]> {
    match key {
        HashKey::SourceIp => None,
        HashKey::Path => Some(target::split(request.target()).0),
        HashKey::Header(name) => request.fields.find(name.as_str()),
        HashKey::Cookie(name) => request.fields.cookie(name),
    }
}

pub fn choose(
    matched: Matched,
    request: &Request,
    client: &HttpClient,
    report: &Report,
) -> Matched {
    let Some(Action::Split(split)) = report.routes.route(matched).map(|route| &route.action) else {
        return matched;
    };
    let key = split.key.as_ref().and_then(|key| match key {
        HashKey::SourceIp => Some(balance::ip_key(report.entry.client.ip())),
        _ => key_of(request, key).map(balance::key),
    });
    let is_bound = |target: &Target| {
        let Some(pool) = &target.pool else {
            return false;
        };
        let (name, is_shared) = (&pool.pool.name, target.shares_cookie_name);
        let cookie =
            pool.with_config(|it| StickyCookie::read(name, it, is_shared, &request.fields));
        cookie.is_some_and(|cookie| cookie.is_from(pool)) || client.private.server(pool).is_some()
    };
    (report.routes).split(matched, key, is_bound, report.entry.began)
}
