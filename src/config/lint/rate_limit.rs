//! Rate limits that a client can avoid.

use crate::config::{
    listener::Listener,
    rate_limit::{LimitBy, RateLimit},
    read::walk::Table,
};

pub fn lint(table: Table, listener: &Listener) {
    if is_by_address(&listener.rate_limit) {
        return;
    }
    let routes = &listener.routes;
    if listener.pool.is_some() || !routes.iter().all(|route| is_by_address(&route.rate_limit)) {
        let fix = "move this limit to a route, and give the listener one by \"source_ip\"";
        warn_unless_by_address(table, &listener.rate_limit, fix);
    }
    for (value, route) in table.items("routes").zip(routes) {
        if let Some(table) = value.table() {
            let fix = "also give the listener a rate_limit by \"source_ip\"";
            warn_unless_by_address(table, &route.rate_limit, fix);
        }
    }
}

fn is_by_address(limit: &Option<RateLimit>) -> bool {
    (limit.as_ref()).is_some_and(|limit| limit.by == LimitBy::SourceIp)
}

fn warn_unless_by_address(parent: Table, limit: &Option<RateLimit>, fix: &str) {
    if !is_by_address(limit)
        && let Some(table) = parent.table("rate_limit")
    {
        let cause = "a client can avoid this limit by sending a new value each time";
        table.warn_at("by", format_args!("{cause}; {fix}"));
    }
}
