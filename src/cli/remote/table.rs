//! Pools and servers as a table.

use serde::Deserialize;

use super::output::printable;

#[derive(Deserialize)]
pub struct Pool {
    name: String,
    fail_open: bool,
    servers: Vec<Server>,
    #[serde(default)]
    replaced: Vec<String>,
    #[serde(default)]
    unresolved: Vec<Unresolved>,
}

#[derive(Deserialize)]
pub struct Server {
    name: String,
    address: String,
    weight: u32,
    health: String,
    circuit: Option<String>,
    drained: bool,
    pub active: u64,
    reason: Option<String>,
}

#[derive(Deserialize)]
struct Unresolved {
    name: String,
    reason: String,
}

const HEADINGS: [&str; 8] = [
    "POOL", "SERVER", "ADDRESS", "HEALTH", "CIRCUIT", "WEIGHT", "ACTIVE", "REASON",
];
const ADDRESS: usize = 2;
const HEALTH: usize = 3;
const CIRCUIT: usize = 4;
const NUMBERS: [usize; 2] = [5, 6];
const REASON: usize = 7;
/// How many servers a note names.
const MAX_LISTED: usize = 10;

const BOLD: &str = "1";
const RED: &str = "31";
const GREEN: &str = "32";
const YELLOW: &str = "33";

pub fn render(pools: &[Pool], colour: bool) -> String {
    let paint = |text: &str, code: Option<&str>| match code {
        Some(code) if colour => format!("\x1b[{code}m{text}\x1b[0m"),
        _ => text.into(),
    };
    let servers = || pools.iter().flat_map(|pool| &pool.servers);
    let shown = |&column: &usize| match column {
        ADDRESS => servers().any(|server| server.name != server.address),
        CIRCUIT => servers().any(|server| server.circuit.is_some()),
        _ => true,
    };
    let mut rows = vec![HEADINGS.map(String::from)];
    for pool in pools {
        rows.extend(pool.servers.iter().map(|server| cells(pool, server)));
    }
    // Stopping at the last but one leaves the reason unpadded.
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let columns: Vec<_> = (0..REASON)
        .filter(shown)
        .map(|c| (c, width(c).unwrap_or(0)))
        .collect();

    let mut text = String::new();
    for (index, row) in rows.iter().enumerate() {
        let mut line = String::new();
        for &(column, width) in &columns {
            let cell = &row[column];
            let padding = " ".repeat(width - cell.chars().count());
            line += &match column {
                HEALTH | CIRCUIT => paint(cell, tint(cell)) + &padding,
                _ if NUMBERS.contains(&column) => padding + cell,
                _ => cell.clone() + &padding,
            };
            line += "  ";
        }
        line += &row[REASON];
        text += &paint(line.trim_end(), (index == 0).then_some(BOLD));
        text.push('\n');
    }
    for (index, note) in pools.iter().flat_map(notes).enumerate() {
        text += if index == 0 { "\n" } else { "" };
        text += &paint(&printable(&note), Some(YELLOW));
        text.push('\n');
    }
    text
}

fn cells(pool: &Pool, server: &Server) -> [String; 8] {
    let drained = if server.drained { ", drained" } else { "" };
    [
        &pool.name,
        &server.name,
        &server.address,
        &format!("{}{drained}", server.health),
        server.circuit.as_deref().unwrap_or("-"),
        &server.weight.to_string(),
        &server.active.to_string(),
        server.reason.as_deref().unwrap_or(""),
    ]
    .map(printable)
}

fn tint(state: &str) -> Option<&'static str> {
    match state {
        "healthy" | "closed" => Some(GREEN),
        "unhealthy" | "unhealthy, drained" | "open" | "forced_open" => Some(RED),
        "detecting" | "half_open" => Some(YELLOW),
        _ => state.ends_with("drained").then_some(YELLOW),
    }
}

fn notes(pool: &Pool) -> Vec<String> {
    let (name, mut notes) = (&pool.name, Vec::new());
    if pool.fail_open {
        notes.push(format!(
            "pool {name} is failing open: no server is healthy, so the unhealthy ones get traffic"
        ));
    }
    if pool.servers.is_empty() {
        notes.push(format!("pool {name} has no servers"));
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
    for Unresolved { name: host, reason } in &pool.unresolved {
        notes.push(format!("pool {name}: {host} does not resolve: {reason}"));
    }
    notes
}
