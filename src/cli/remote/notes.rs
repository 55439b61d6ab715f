//! The lines below the table of `status`.

use serde_json::Value;

use super::{output::connections, view::Pool};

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

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}
