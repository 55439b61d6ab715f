//! What the status page reads: totals, and a window on the servers. Both stay small.

use std::{collections::BTreeMap, sync::atomic::Ordering::Relaxed};

use http::StatusCode;
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    acme,
    connection::Connection,
    limits,
    listeners::pools_of,
    pools::{self, ServerView},
    response::{self, Failure, Response},
    splits, url,
};
use crate::{
    clock,
    config::Listener,
    meter::{ListenerMeter, Rejection, lock},
    pool::{Pool, ProbeStatus, Responses, ServerStatus},
    runtime::Snapshot,
};

const MAX_ROWS: usize = 200;

pub fn summary(client: &Connection) -> Response {
    let (snapshot, vitals) = (client.snapshot(), &client.handle.vitals);
    let listeners = snapshot.listeners.iter().filter_map(|(name, view)| {
        let config = snapshot.config.listeners.get(name)?;
        let mut totals = listener_totals(name, config, &view.meter);
        totals["limits"] = limits::describe(config, &view.limits);
        totals["splits"] = json!(splits::shares(&snapshot, config));
        Some(totals)
    });
    let pools = snapshot
        .pools
        .values()
        .map(|pool| pool_totals(&snapshot, pool));
    let names = vitals.acme.names.load();
    let warnings = snapshot.warnings.iter().cloned();
    let summary = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "pid": std::process::id(),
        "ready": vitals.ready.load(Relaxed),
        "stopping": vitals.stopping.load(Relaxed),
        "last_reload_successful": !vitals.last_reload_failed.load(Relaxed),
        "state_file_error": vitals.state_file_error.load_full(),
        "drain_timeout_seconds": snapshot.config.drain_timeout.as_secs_f64(),
        "old_processes": *lock(&vitals.old_processes),
        "warnings": warnings.chain(names.iter().filter_map(acme::warning)).collect::<Value>(),
        "acme": names.iter().map(acme::view).collect::<Value>(),
        "listeners": listeners.collect::<Value>(),
        "pools": pools.collect::<Value>(),
    });
    response::json(StatusCode::OK, &summary)
}

fn listener_totals(name: &str, config: &Listener, meter: &ListenerMeter) -> Value {
    let requests = meter.requests();
    let statuses = || requests.values().flat_map(|requests| &requests.statuses);
    let failed = statuses().filter(|(status, _)| **status >= 500);
    let rejected = Rejection::ALL.map(|why| meter.total(|tally| &tally.rejected[why as usize]));
    json!({
        "name": name,
        "protocol": config.protocol.name(),
        "addresses": config.address.iter().map(ToString::to_string).collect::<Value>(),
        "pools": pools_of(config),
        "connections": meter.open(),
        "accepted": meter.total(|tally| &tally.accepted),
        "rejected": rejected.iter().sum::<u64>(),
        "bytes_in": meter.total(|tally| &tally.bytes_in),
        "bytes_out": meter.total(|tally| &tally.bytes_out),
        "requests": statuses().map(|(_, count)| count).sum::<u64>(),
        "requests_5xx": failed.map(|(_, count)| count).sum::<u64>(),
    })
}

fn pool_totals(snapshot: &Snapshot, pool: &Pool) -> Value {
    let status = pool.status(clock::now());
    let sum = |of: fn(&ServerStatus) -> u64| status.servers.iter().map(of).sum::<u64>();
    json!({
        "name": pool.name,
        "strategy": pool.settings().config.strategy.name(),
        "fail_open": status.fail_open,
        "servers": status.servers.len(),
        "usable": status.usable,
        "queued": status.queue.queued,
        "queue_timeouts": status.queue.timeouts,
        "queue_overflows": status.queue.overflows,
        "out": sum(|server| server.reason.is_some().into()),
        "other_role": sum(|server| server.has_other_role.into()),
        "active": sum(|server| server.active),
        "selected": sum(|server| server.selected),
        "errors": sum(|server| server.errors),
        "responses_5xx": sum(|server| server.responses.as_ref().map_or(0, |all| all.by_class[4])),
        "unresolved": pools::unresolved(snapshot, &pool.name),
    })
}

#[derive(Default)]
struct Query {
    pool: Option<String>,
    /// In lower case. Each must occur somewhere in a row.
    words: Vec<String>,
    out: Option<bool>,
    worst_first: bool,
    offset: usize,
    limit: usize,
}

impl Query {
    fn parse(text: &str) -> Result<Self, Failure> {
        let mut query = Self {
            limit: MAX_ROWS,
            ..Self::default()
        };
        for (key, value) in url::pairs(text)? {
            let bad = |why: &str| Failure::new(StatusCode::BAD_REQUEST, format!("{key} {why}"));
            match &*key {
                "pool" => query.pool = Some(value.into_owned()),
                "filter" if value.len() > 256 => return Err(bad("must be at most 256 bytes")),
                "filter" => query.words = value.split_whitespace().map(str::to_lowercase).collect(),
                "out" => query.out = Some(value.parse().map_err(|_| bad("must be true or false"))?),
                "order" if value == "worst" => query.worst_first = true,
                "order" => return Err(bad("must be worst, or absent")),
                "offset" => query.offset = value.parse().map_err(|_| bad("must be a number"))?,
                "limit" => {
                    let limit = value.parse().ok().filter(|&limit| limit <= MAX_ROWS);
                    query.limit = limit.ok_or_else(|| bad(&format!("must be 0 to {MAX_ROWS}")))?;
                }
                _ => {
                    return Err(bad(
                        "is not one of pool, filter, out, order, offset and limit",
                    ));
                }
            }
        }
        Ok(query)
    }

    fn matches(&self, pool: &str, status: &ServerStatus) -> bool {
        if self.out.is_some_and(|out| out != status.reason.is_some()) {
            return false;
        }
        if self.words.is_empty() {
            return true;
        }
        let (address, reason) = (status.server.address_text(), status.reason.as_deref());
        let text = [pool, &status.server.name, &address, reason.unwrap_or("")];
        let text = text.join(" ").to_lowercase();
        // States match from their start, or "healthy" would find the unhealthy too.
        let states = [Some(status.health.name()), status.circuit.map(|c| c.name())];
        let is_state = |word: &str| states.iter().flatten().any(|state| state.starts_with(word));
        self.words
            .iter()
            .all(|word| text.contains(word) || is_state(word))
    }
}

#[derive(Serialize)]
struct Row<'a> {
    pool: &'a str,
    #[serde(flatten)]
    server: ServerView<'a>,
    responses: BTreeMap<&'static str, u64>,
    response_seconds: f64,
    probes: Vec<Value>,
}

pub fn search(client: &Connection, query: &str) -> Result<Response, Failure> {
    let (query, now) = (Query::parse(query)?, clock::now());
    let pools = match &query.pool {
        Some(name) => vec![pools::find(client, name)?],
        None => client.snapshot().pools.values().cloned().collect(),
    };
    let (mut total, mut ranks) = (0, BTreeMap::<_, Vec<_>>::new());
    for pool in &pools {
        let servers = pool.status(now).servers;
        let is_down = servers.iter().all(|server| server.reason.is_some());
        for status in servers.into_iter().filter(|s| query.matches(&pool.name, s)) {
            let rank = query.worst_first.then(|| (!is_down, rank(&status)));
            let ranked = ranks.entry(rank).or_default();
            if ranked.len() < query.offset.saturating_add(query.limit) {
                ranked.push((pool, status));
            }
            total += 1;
        }
    }
    let shown = ranks
        .values()
        .flatten()
        .skip(query.offset)
        .take(query.limit);
    let rows = shown.map(|(pool, status)| {
        let responses = status.responses.as_ref();
        let (by_class, micros) = responses.map_or(([0; _], 0), |all| (all.by_class, all.micros));
        json!(Row {
            pool: &pool.name,
            server: status.into(),
            responses: Responses::CLASSES.into_iter().zip(by_class).collect(),
            response_seconds: micros as f64 / 1e6,
            probes: pool.probes(&status.server, now).iter().map(probe).collect(),
        })
    });
    let found = json!({ "total": total, "servers": rows.collect::<Value>() });
    Ok(response::json(StatusCode::OK, &found))
}

/// Failing servers, then drained ones, then the rest. A replica in a pool of primaries is no fault.
fn rank(status: &ServerStatus) -> u8 {
    match status.reason {
        Some(_) if status.drained => 1,
        Some(_) if !status.has_other_role => 0,
        _ => 2,
    }
}

fn probe(probe: &ProbeStatus) -> Value {
    json!({
        "passed": probe.passed,
        "reason": probe.reason,
        "age_seconds": probe.ago.as_millis() as f64 / 1e3,
        "duration_seconds": probe.took.as_micros() as f64 / 1e6,
    })
}
