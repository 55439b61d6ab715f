//! Routes whose every request another route takes.

use std::collections::HashMap;

use crate::config::{
    listener::Listener,
    matcher::{HostMatch, PathMatch},
    read::walk::Table,
    route::Route,
};

/// A route is compared with this many others of its host and path, which bounds the time to load.
const COMPARED: usize = 256;

pub fn lint(table: Table, listener: &Listener) {
    let routes = &listener.routes;
    let (mut same_path, mut wide) = (HashMap::<_, Vec<_>>::new(), HashMap::<_, Vec<_>>::new());
    for (index, route) in routes.iter().enumerate() {
        for host in hosts(route) {
            if route.path.takes_all() && route.path != PathMatch::Any {
                wide.entry(host.clone()).or_default().push(index);
            }
            same_path
                .entry((host, path(route)))
                .or_default()
                .push(index);
        }
    }
    for (index, (value, route)) in table.items("routes").zip(routes).enumerate() {
        let taker = |host: String| {
            let wide = wide.get(&host).into_iter().flatten().take(COMPARED);
            let wide = wide.filter(|&&other| outranks((other, &routes[other]), (index, route)));
            let same = same_path.get(&(host, path(route))).into_iter().flatten();
            let earlier = same.take(COMPARED).take_while(|&&other| other < index);
            (earlier.chain(wide)).find(|&&other| route.conditions.imply(&routes[other].conditions))
        };
        let takers: Option<Vec<_>> = hosts(route).map(taker).collect();
        if let Some(&&other) = takers.as_ref().and_then(|takers| takers.first()) {
            let fix = match routes[other].path == route.path {
                true => "move it above that one",
                false => "narrow that one's path",
            };
            value.warn(format_args!(
                "this route is never reached, since routes[{other}] is tried first and takes all \
                 that it matches; {fix}, or remove it"
            ));
        }
    }
}

fn hosts(route: &Route) -> impl Iterator<Item = String> {
    let named = route.hosts.iter().map(|host| match host {
        HostMatch::Regex(_) => format!("~{}", host.text()),
        _ => host.text(),
    });
    named.chain(route.hosts.is_empty().then(String::new))
}

fn path(route: &Route) -> (u8, &str) {
    match &route.path {
        PathMatch::Any => (0, ""),
        PathMatch::Prefix(path) => (1, path),
        PathMatch::Regex(pattern) => (2, pattern.0.as_str()),
        PathMatch::Exact(path) => (3, path),
    }
}

/// `wide` matches every path.
fn outranks((at, wide): (usize, &Route), (index, route): (usize, &Route)) -> bool {
    match (&wide.path, &route.path) {
        (PathMatch::Regex(_), PathMatch::Regex(_)) => at < index,
        _ => path(wide).0 > path(route).0,
    }
}
