//! Changed prefixes that give a denied path a second name, which is not denied.

use super::denial::{MEANT, covers};
use crate::config::{
    action::Action,
    listener::Listener,
    matcher::PathMatch,
    print::quote,
    read::walk::{Table, Value},
    route::Route,
};

/// How the paths under one prefix reach servers. The prefixes have no final slash.
struct Way<'a> {
    /// `None` for the listener's `pool`.
    route: Option<&'a Route>,
    asked: &'a str,
    sent: &'a str,
    pools: Vec<&'a str>,
}

pub fn lint(table: Table, listener: &Listener) {
    let routes = &listener.routes;
    let renaming = Vec::from_iter(routes.iter().filter(|it| it.prefix_change().is_some()));
    let tables = table.items("routes").filter_map(Value::table);
    for (table, denial) in tables.zip(routes) {
        let (key, path) = match &denial.path {
            PathMatch::Prefix(path) if path != "/" => ("path", path),
            PathMatch::Exact(path) => ("path_exact", path),
            _ => continue,
        };
        let is_strict = matches!(&denial.action, Action::Respond(it) if it.is_denial() && !it.has_exceptions && !it.literal);
        if is_strict
            && renaming.iter().any(|it| share_host(it, denial))
            && let Some(alias) = open_alias(listener, denial, path)
        {
            table.warn_at(key, format_args!(
                "since a route changes a prefix, {0} reaches the same path on the same pool; deny {0} too{MEANT}",
                quote(&alias)
            ));
        }
    }
}

fn share_host(a: &Route, b: &Route) -> bool {
    a.hosts.is_empty() && b.hosts.is_empty() || a.hosts.iter().any(|it| b.hosts.contains(it))
}

fn open_alias(listener: &Listener, denial: &Route, path: &str) -> Option<String> {
    let site = || listener.routes.iter().filter(|it| share_host(it, denial));
    let fallback = Way {
        route: None,
        asked: "",
        sent: "",
        pools: Vec::from_iter(listener.pool.as_deref()),
    };
    let ways = Vec::from_iter(site().filter_map(way).chain([fallback]));
    let own = best(&ways, path)?;
    let sent = moved(path, own.asked, own.sent)?;
    let is_exception = |other: &Route| {
        let mut exceptions = site().filter(|it| it.path == denial.path && it.action.forwards());
        exceptions.any(|it| other.conditions.imply(&it.conditions))
    };
    let mut sharing = (ways.iter()).filter(|it| it.pools.iter().any(|it| own.pools.contains(it)));
    sharing.find_map(|other| {
        let alias = moved(&sent, other.sent, other.asked).filter(|alias| alias != path)?;
        let mut wanted = denial.clone();
        wanted.path = PathMatch::Exact(alias.clone());
        let is_denied = site().any(|guard| {
            let is_outranked = prefix(guard).is_some_and(|it| it.len() < other.asked.len());
            guard.action.is_denial() && !is_outranked && covers(guard, &wanted)
        });
        let is_open = !is_denied
            && !other.route.is_some_and(is_exception)
            && std::ptr::eq(best(&ways, &alias)?, other);
        is_open.then_some(alias)
    })
}

fn prefix(route: &Route) -> Option<&str> {
    match &route.path {
        PathMatch::Any => Some(""),
        PathMatch::Prefix(path) => Some(path.trim_end_matches('/')),
        PathMatch::Exact(_) | PathMatch::Regex(_) => None,
    }
}

fn way(route: &Route) -> Option<Way<'_>> {
    let asked = prefix(route).filter(|_| !route.action.is_denial())?;
    let new = route.prefix_change().map(|(_, new)| new);
    Some(Way {
        route: Some(route),
        asked,
        sent: new.map_or(asked, |new| new.trim_end_matches('/')),
        pools: route.action.pools().collect(),
    })
}

/// The first of those with the longest prefix of `path`.
fn best<'a>(ways: &'a [Way<'a>], path: &str) -> Option<&'a Way<'a>> {
    let matching = ways.iter().filter(|it| below(path, it.asked).is_some());
    matching.rev().max_by_key(|it| it.asked.len())
}

fn below<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    (path.strip_prefix(prefix)).filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

fn moved(path: &str, from: &str, to: &str) -> Option<String> {
    let moved = [to, below(path, from)?].concat();
    Some(if moved.is_empty() { "/".into() } else { moved })
}
