//! The lines below the table of `status`.

use std::time::Duration;

use serde_json::Value;

use super::{
    output::{connections, percent},
    view::Pool,
};
use crate::config::format_duration;

/// How many servers a note names.
const MAX_LISTED: usize = 10;

/// From `/api/v1/status`.
pub fn of_process(status: &Value) -> Vec<String> {
    let mut notes = Vec::new();
    if status["stopping"] == true {
        notes.push("this process is stopping".into());
    }
    if status["last_reload_successful"] == false {
        notes.push(
            "the last reload failed, so an earlier configuration is running; `evenkeel validate` \
             or the log says why"
                .into(),
        );
    }
    if let Some(error) = status["state_file_error"].as_str() {
        notes.push(format!("the state file is out of date: {error}"));
    }
    for it in items(&status["acme"]).filter(|it| it["error"].is_string()) {
        let (name, error, next) = (
            text(&it["name"]),
            text(&it["error"]),
            text(&it["next_order"]),
        );
        let problem = match it["expires"].as_str() {
            Some(expires) => format!("expires at {expires}, and its renewal failed"),
            None => "could not be obtained".into(),
        };
        notes.push(format!(
            "the certificate for {name} {problem}: {error}; next try at {next}"
        ));
    }
    for old in items(&status["old_processes"]) {
        let held = connections(old["connections"].as_u64().unwrap_or(0));
        notes.push(format!("old process {} still holds {held}", old["pid"]));
    }
    notes
}

pub fn of_pool(pool: &Pool) -> Vec<String> {
    let (name, mut notes) = (&pool.name, Vec::new());
    if pool.fail_open {
        notes.push(format!(
            "pool {name} is failing open: no server is healthy, so the unhealthy ones get traffic"
        ));
    }
    if pool.servers.is_empty() {
        notes.push(format!("pool {name} has no servers"));
    }
    if pool.queued > 0 {
        notes.push(format!(
            "pool {name} is full: {} waiting in its queue",
            pool.queued
        ));
    }
    let (late, full) = (pool.queue_timeouts, pool.queue_overflows);
    if (late, full) != (0, 0) {
        notes.push(format!(
            "pool {name}: so far {late} timed out in its queue, and {full} found the queue full"
        ));
    }
    if !pool.replaced.is_empty() {
        let mut listed = pool.replaced[..pool.replaced.len().min(MAX_LISTED)].join(", ");
        if pool.replaced.len() > MAX_LISTED {
            listed += &format!(" and {} more", pool.replaced.len() - MAX_LISTED);
        }
        notes.push(format!(
            "pool {name} keeps former servers in use until a new one has passed its health checks: {listed}"
        ));
    }
    for it in &pool.unresolved {
        let (host, reason) = (&it.name, &it.reason);
        notes.push(format!("pool {name}: {host} does not resolve: {reason}"));
    }
    notes
}

/// Its servers are healthy and have shares, so nothing else would say why they get no traffic.
pub fn of_unused(status: &Value, pool: &Pool) -> Option<String> {
    let mut used = (status["listeners"].as_array()?.iter()).flat_map(|it| items(&it["pools"]));
    (!used.any(|it| *it == pool.name)).then(|| {
        format!(
            "pool {} gets no traffic: no listener or route uses it",
            pool.name
        )
    })
}

/// Splits and limits, from `/api/v1/status`. With a `pool`, only of the listeners that use it.
pub fn of_listeners(status: &Value, pool: Option<&str>) -> Vec<String> {
    let uses_pool = |it: &&Value| pool.is_none_or(|pool| items(&it["pools"]).any(|it| it == pool));
    let mut notes = Vec::new();
    for listener in items(&status["listeners"]).filter(uses_pool) {
        let parts = Vec::from_iter(items(&listener["splits"]));
        let splits = parts.chunk_by(|a, b| a["route"] == b["route"]).map(split);
        let all = splits.chain(items(&listener["limits"]).map(limit));
        notes.extend(all.map(|it| format!("listener {}: {it}", text(&listener["name"]))));
    }
    notes
}

fn split(parts: &[&Value]) -> String {
    let part = |it: &&Value| {
        let share = it["share"].as_f64().unwrap_or(0.0);
        let is_passed_over = share == 0.0 && it["weight"] != 0;
        let why = if is_passed_over { " (passed over)" } else { "" };
        format!("{} {}{why}", text(&it["pool"]), percent(share))
    };
    let list = Vec::from_iter(parts.iter().map(part)).join(", ");
    format!("routes[{}] splits into {list}", parts[0]["route"])
}

fn limit(limit: &Value) -> String {
    let per = limit["per_seconds"].as_f64();
    let allowance = match per.and_then(|it| Duration::try_from_secs_f64(it).ok()) {
        Some(per) => format!("{} per {}", limit["rate"], format_duration(per)),
        None => limit["connections"].to_string(),
    };
    let (name, by, refused) = (text(&limit["name"]), text(&limit["by"]), &limit["refused"]);
    let latest = limit["refused_clients"][0]["address"].as_str();
    let latest = latest
        .map(|it| format!(", last from {it}"))
        .unwrap_or_default();
    format!("{name} of {allowance} by {by} has refused {refused}{latest}")
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}
