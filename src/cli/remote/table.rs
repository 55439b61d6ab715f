//! Pools and servers as a table.

use std::time::Duration;

use jiff::Timestamp;

use super::{
    output::{percent, printable},
    view::{Pool, Server},
};
use crate::config::format_duration;

const HEADINGS: [&str; 10] = [
    "POOL", "SERVER", "ADDRESS", "HEALTH", "CIRCUIT", "WEIGHT", "ACTIVE", "SHARE", "FOR", "REASON",
];
const ADDRESS: usize = 2;
const HEALTH: usize = 3;
const CIRCUIT: usize = 4;
const NUMBERS: [usize; 4] = [5, 6, 7, 8];
const REASON: usize = 9;

const BOLD: &str = "1";
const RED: &str = "31";
const GREEN: &str = "32";
const YELLOW: &str = "33";

/// Below the table come the `problems`, and then the `facts`.
pub fn render(pools: &[Pool], problems: &[String], facts: &[String], colour: bool) -> String {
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
    let (mut rows, now) = (vec![HEADINGS.map(String::from)], Timestamp::now());
    for pool in pools {
        rows.extend(pool.servers.iter().map(|server| cells(pool, server, now)));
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
    let notes = problems.iter().map(|note| (note, Some(YELLOW)));
    for (index, (note, code)) in notes
        .chain(facts.iter().map(|note| (note, None)))
        .enumerate()
    {
        text += if index == 0 { "\n" } else { "" };
        text += &paint(&printable(note), code);
        text.push('\n');
    }
    text
}

fn cells(pool: &Pool, server: &Server, now: Timestamp) -> [String; 10] {
    let drained = if server.drained { ", drained" } else { "" };
    [
        &pool.name,
        &server.name,
        &server.address,
        &format!("{}{drained}", server.health),
        server.circuit.as_deref().unwrap_or("-"),
        &server.weight.to_string(),
        &server.active.to_string(),
        &share(server),
        &time_in_state(server, now).unwrap_or("-".into()),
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

fn share(server: &Server) -> String {
    match server.standby {
        true => "standby".into(),
        false => server.share.map_or("-".into(), percent),
    }
}

/// In its two largest units, such as `3h20m`.
fn time_in_state(server: &Server, now: Timestamp) -> Option<String> {
    let since: Timestamp = server.since.as_ref()?.parse().ok()?;
    let seconds = u64::try_from(now.as_second() - since.as_second()).unwrap_or(0);
    let unit = match seconds {
        ..3_600 => 1,
        3_600..86_400 => 60,
        _ => 3_600,
    };
    Some(format_duration(Duration::from_secs(seconds / unit * unit)))
}
