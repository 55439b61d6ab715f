//! Pools and servers as JSON.

use std::sync::Arc;

use http::StatusCode;
use serde::Serialize;

use super::{
    connection::Connection,
    response::{self, Failure, Gone, Response, Writer},
};
use crate::{
    clock,
    pool::{Pool, ServerStatus},
    runtime::Snapshot,
};

/// How many names an error lists.
const MAX_LISTED: usize = 20;

#[derive(Serialize)]
pub struct ServerView<'a> {
    name: &'a str,
    address: String,
    weight: u32,
    priority: u32,
    health: &'static str,
    circuit: Option<&'static str>,
    drained: bool,
    active: u64,
    selected: u64,
    errors: u64,
    reason: Option<&'a str>,
    since: String,
    share: f64,
    standby: bool,
}

impl<'a> From<&'a ServerStatus> for ServerView<'a> {
    fn from(status: &'a ServerStatus) -> Self {
        Self {
            name: &status.server.name,
            address: status.server.address_text(),
            weight: status.weight,
            priority: status.priority,
            health: status.health.name(),
            circuit: status.circuit.map(|circuit| circuit.name()),
            drained: status.drained,
            active: status.active,
            selected: status.selected,
            errors: status.errors,
            reason: status.reason.as_deref(),
            since: status.since.to_string(),
            share: (status.share * 1e9).round() / 1e9,
            standby: status.standby,
        }
    }
}

#[derive(Serialize)]
pub struct Unresolved {
    name: String,
    reason: String,
}

pub fn unresolved(snapshot: &Snapshot, pool: &str) -> Vec<Unresolved> {
    let names = snapshot.unresolved.get(pool).into_iter().flatten().cloned();
    names
        .map(|(name, reason)| Unresolved { name, reason })
        .collect()
}

pub async fn list(client: &Connection) -> Response {
    let pools: Vec<_> = {
        let snapshot = client.snapshot();
        let pools = snapshot.pools.values();
        pools
            .map(|pool| (pool.clone(), unresolved(&snapshot, &pool.name)))
            .collect()
    };
    response::streamed(response::JSON, &client.slot, |mut out| async move {
        out.text("[");
        for (index, (pool, unresolved)) in pools.iter().enumerate() {
            out.text(if index == 0 { "" } else { "," });
            write(&mut out, pool, unresolved).await?;
        }
        out.text("]\n");
        out.finish().await
    })
    .await
}

pub async fn one(client: &Connection, name: &str) -> Result<Response, Failure> {
    let pool = find(client, name)?;
    let unresolved = unresolved(&client.snapshot(), name);
    let response = response::streamed(response::JSON, &client.slot, |mut out| async move {
        write(&mut out, &pool, &unresolved).await?;
        out.text("\n");
        out.finish().await
    });
    Ok(response.await)
}

pub fn server(
    client: &Connection,
    pool: &str,
    name: &str,
    code: StatusCode,
) -> Result<Response, Failure> {
    let pool = find(client, pool)?;
    match pool.server_status(name, clock::now()) {
        Some(status) => Ok(response::json(code, &ServerView::from(&status))),
        None => Err(no_such_server(&pool, name)),
    }
}

pub fn find(client: &Connection, name: &str) -> Result<Arc<Pool>, Failure> {
    let pools = &client.snapshot().pools;
    pools.get(name).cloned().ok_or_else(|| {
        let known = choices("the pools are", name, pools.keys().map(String::as_str));
        Failure::new(
            StatusCode::NOT_FOUND,
            format!("there is no pool {name:?}; {known}"),
        )
    })
}

pub fn no_such_server(pool: &Pool, name: &str) -> Failure {
    let servers = pool.servers();
    let known = choices(
        "its servers are",
        name,
        servers.iter().map(|server| &*server.name),
    );
    let why = format!("pool {:?} has no server {name:?}; {known}", pool.name);
    Failure::new(StatusCode::NOT_FOUND, why)
}

/// Lists the names that exist. Those that contain the given one, such as a port, come first.
fn choices<'a>(intro: &str, given: &str, names: impl Iterator<Item = &'a str>) -> String {
    let mut names: Vec<_> = names.collect();
    names.sort_by_key(|name| !name.contains(given));
    let listed = names[..names.len().min(MAX_LISTED)].join(", ");
    match names.len() {
        0 => "there are none".into(),
        1..=MAX_LISTED => format!("{intro}: {listed}"),
        count => format!("{intro}: {listed} and {} more", count - MAX_LISTED),
    }
}

async fn write(out: &mut Writer, pool: &Pool, unresolved: &[Unresolved]) -> Result<(), Gone> {
    let status = pool.status(clock::now());
    out.text(r#"{"name":"#);
    out.json(&pool.name);
    out.text(r#","fail_open":"#);
    out.json(&status.fail_open);
    out.text(r#","queued":"#);
    out.json(&status.queue.queued);
    out.text(r#","queue_timeouts":"#);
    out.json(&status.queue.timeouts);
    out.text(r#","queue_overflows":"#);
    out.json(&status.queue.overflows);
    out.text(r#","servers":["#);
    for (index, server) in status.servers.iter().enumerate() {
        out.text(if index == 0 { "" } else { "," });
        out.json(&ServerView::from(server));
        out.pace().await?;
    }
    out.text(r#"],"replaced":"#);
    out.json(
        &status
            .replaced
            .iter()
            .map(|server| &server.name)
            .collect::<Vec<_>>(),
    );
    out.text(r#","unresolved":"#);
    out.json(&unresolved);
    out.text("}");
    out.pace().await
}
