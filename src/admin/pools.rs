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
    let servers = find(client, pool)?.status(clock::now()).servers;
    match servers.iter().find(|status| &*status.server.name == name) {
        Some(status) => Ok(response::json(code, &ServerView::from(status))),
        None => {
            let why = format!("pool {pool:?} has no server {name:?}");
            Err(Failure::new(StatusCode::NOT_FOUND, why))
        }
    }
}

pub fn find(client: &Connection, name: &str) -> Result<Arc<Pool>, Failure> {
    let pool = client.snapshot().pools.get(name).cloned();
    pool.ok_or_else(|| Failure::new(StatusCode::NOT_FOUND, format!("there is no pool {name:?}")))
}

async fn write(out: &mut Writer, pool: &Pool, unresolved: &[Unresolved]) -> Result<(), Gone> {
    let status = pool.status(clock::now());
    out.text(r#"{"name":"#);
    out.json(&pool.name);
    out.text(r#","fail_open":"#);
    out.json(&status.fail_open);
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
