//! Routes that match or send something else than it seems.

use std::collections::HashMap;

use super::variables;
use crate::config::{
    action::Action,
    listener::Listener,
    matcher::HostMatch,
    path_hint,
    print::quote,
    protocol::Protocol,
    read::walk::{Table, Value},
    redirect::Redirect,
    route::Route,
};

pub fn lint(table: Table, listener: &Listener) {
    let tables = table.items("routes").filter_map(Value::table);
    let routes: Vec<_> = tables.zip(&listener.routes).collect();
    for &(table, route) in &routes {
        conditions(table);
        if let Action::Redirect(redirect) = &route.action
            && let Some(value) = table.section("redirect").value("to")
        {
            variables::redirect(value, listener);
            target(value, redirect, listener);
        }
    }
    lost_catch_all(&routes, listener);
}

fn conditions(table: Table) {
    for value in table.items("host") {
        if let Some(name @ ("_" | "default_server")) = value.text().map(str::trim) {
            value.warn(format_args!(
                "this matches only a host that is named {name:?}; remove `host` to match every host"
            ));
        }
    }
    for key in ["path", "path_exact"] {
        let text = table.value(key).and_then(Value::text).unwrap_or_default();
        if let Some(regex) = path_hint::meant_regex(text.trim()) {
            table.warn_at(
                key,
                format_args!(
                    "this is matched letter by letter, with no wildcards; write {} in its place",
                    path_hint::regex_key("path_regex", &regex)
                ),
            );
        }
    }
    for key in ["path_regex", "host_regex"] {
        for value in table.items(key) {
            let text = value.text().unwrap_or_default();
            let is_marked = ["~ ", "~* ", "~^", "~*^"]
                .iter()
                .any(|mark| text.starts_with(mark));
            if let Some(regex) = path_hint::without_tilde(text).filter(|_| is_marked) {
                value.warn(format_args!(
                    "nginx's `~` is part of the expression here, which then never matches; write {}",
                    path_hint::regex_key(key, &regex)
                ));
            }
        }
    }
}

fn target(value: Value, redirect: &Redirect, listener: &Listener) {
    let (to, scheme) = (redirect.target(), listener.protocol.name());
    let start = to.split(['/', '?']).next().unwrap_or_default();
    let start = start.trim_end_matches("{uri}").trim_end_matches("{path}");
    let is_host = start.starts_with("{host}")
        || start.starts_with("www.")
        || start.contains('.') && !start.starts_with('.') && to[start.len()..].starts_with('{');
    let default_port = if listener.protocol == Protocol::Https {
        443
    } else {
        80
    };
    let is_own = |port: u16| {
        listener
            .address
            .iter()
            .all(|own| own.ports == (port..=port))
    };
    let same_origin = to.strip_suffix("{uri}").is_some_and(|origin| {
        match origin.strip_prefix(&format!("{scheme}://{{host}}")) {
            Some("") => is_own(default_port),
            Some(port) => port
                .strip_prefix(':')
                .and_then(|port| port.parse().ok())
                .is_some_and(is_own),
            None => origin.is_empty(),
        }
    });
    if is_host {
        value.warn(format_args!(
            "with no scheme, browsers read this as a path on the same site; write to = {}",
            quote(&format!("https://{to}"))
        ));
    } else if same_origin {
        value.warn(
            "this sends clients to the URL that they asked for, in a loop; change the scheme, the \
             host or the path",
        );
    }
}

/// Only the best host's routes are tried, so giving a host one route takes the others from it.
fn lost_catch_all(routes: &[(Table, &Route)], listener: &Listener) {
    let takes_all = |route: &Route| route.conditions.is_empty() && route.path.takes_all();
    // By host as the file spells it, and "" for no host.
    let mut catch_alls = HashMap::new();
    for (index, (_, route)) in routes.iter().enumerate().filter(|(_, it)| takes_all(it.1)) {
        let hosts = route.hosts.iter().map(HostMatch::text);
        for host in hosts.chain(route.hosts.is_empty().then(String::new)) {
            catch_alls.entry(host).or_insert(Some(index));
        }
    }
    for (table, route) in routes {
        for host in &route.hosts {
            let name = host.text();
            if catch_alls.contains_key(&name) {
                continue;
            }
            let dots = || name.match_indices('.').map(|(at, _)| at);
            let wider = (dots().map(|at| format!("*{}", &name[at..])))
                .chain(dots().rev().map(|at| format!("{}*", &name[..=at])))
                .filter(|_| !matches!(host, HostMatch::Regex(_)));
            let lost = wider
                .chain([String::new()])
                .find_map(|key| *catch_alls.get(&key)?);
            if let Some(index) = lost {
                report_loss(*table, host, (index, routes[index].1), listener);
            }
            // One warning for each host.
            catch_alls.insert(name, None);
        }
    }
}

fn report_loss(
    table: Table,
    host: &HostMatch,
    (index, lost): (usize, &Route),
    listener: &Listener,
) {
    let edits = [&lost.request_headers, &lost.response_headers];
    let edits_nothing = edits.iter().all(|edits| edits.is_empty());
    let action = match &lost.action {
        Action::Pool(pool) if listener.pool.as_ref() == Some(pool) && edits_nothing => return,
        Action::Pool(pool) => format!("pool = {}", quote(pool)),
        Action::Split(_) => "split = { … }".into(),
        Action::Respond(respond) => format!("respond = {{ status = {} }}", respond.status),
        Action::Redirect(redirect) => format!(
            "redirect = {{ to = {}, status = {} }}",
            quote(&redirect.target()),
            redirect.status.as_u16()
        ),
    };
    let outcome = match &listener.pool {
        Some(pool) => format!("go to pool {}", quote(pool)),
        None => "get 404".into(),
    };
    let key = match host {
        HostMatch::Regex(_) => "host_regex",
        _ => "host",
    };
    let (name, headers) = (
        quote(&host.text()),
        if edits_nothing {
            ""
        } else {
            ", with the same headers"
        },
    );
    table.warn_at(key, format_args!(
        "only a host's own routes are tried, so the other paths of {name} miss routes[{index}] and \
         {outcome}; add the route {{ {key} = {name}, {action} }}{headers}"
    ));
}
