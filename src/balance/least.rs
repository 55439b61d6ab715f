//! The strategies that watch the servers: least connections and least latency.

use std::time::Duration;

use super::{
    Candidates, Cursor, ramp_of,
    refused::{Refused, best_first},
    schedule::Schedule,
};

/// `least_connections` compares all the servers of a pool up to this size.
const SCANNED: usize = 64;
/// In a larger pool it compares this many.
const SAMPLED: usize = 8;
/// How many turns or draws may fall on servers that are ramping up or have refused.
const DRAWS: usize = 64;
/// Added to each latency, so that jitter among very fast servers does not outweigh their weights.
const JITTER: Duration = Duration::from_millis(1);
/// How much worse the first pick must be to lose. Servers that are alike thus share by weight.
const MARGIN: f32 = 1.25;

/// The least load for its weight. Among equals, the one whose turn it is.
pub fn connections(
    schedule: &Schedule,
    cursor: &mut Cursor,
    c: &mut impl Candidates,
) -> Option<usize> {
    let (servers, cycle) = (schedule.servers(), schedule.cycle());
    best_first(c, |c, refused| {
        let weight = |i| schedule.weight(i) * ramp_of(c, i);
        let in_turn = draw(schedule, Cursor::next_turn, cursor, c, refused)?;
        let (mut best, mut least) = (in_turn, c.load(in_turn) as f32 / weight(in_turn));
        if least == 0.0 {
            return Some(best);
        }
        let mut tied = 0.0;
        let scan = servers <= SCANNED;
        for step in 0..if scan { servers } else { SAMPLED - 1 } {
            let server = if scan {
                step
            } else {
                schedule.at(cursor.below(cycle))
            };
            let weight = weight(server);
            let load = c.load(server) as f32 / weight;
            if load > least || refused.has(server) {
                continue;
            }
            if load < least {
                (best, least, tied) = (server, load, weight);
            } else if best != in_turn {
                tied += weight;
                if cursor.chance(weight / tied) {
                    best = server;
                }
            }
        }
        Some(best)
    })
}

/// The better of two servers drawn by weight, by latency times load.
pub fn latency(schedule: &Schedule, cursor: &mut Cursor, c: &mut impl Candidates) -> Option<usize> {
    let (servers, cycle) = (schedule.servers(), schedule.cycle());
    let mean_weight = cycle as f32 / servers as f32;
    best_first(c, |c, refused| {
        let first = draw(schedule, Cursor::below, cursor, c, refused)?;
        let mut second = schedule.at(cursor.below(cycle));
        if second == first {
            second = (first + 1 + cursor.below(servers as u64 - 1) as usize) % servers;
        }
        if refused.has(second) || !cursor.chance(ramp_of(c, second)) {
            return Some(first);
        }
        let mut latencies = [c.latency(first), c.latency(second)];
        // A server that has not responded yet does not count as fast: load alone decides.
        if latencies.contains(&Duration::ZERO) {
            latencies = [Duration::ZERO; 2];
        }
        let cost = |i, latency: Duration| {
            let queue = c.load(i) as f32 * mean_weight / (schedule.weight(i) * ramp_of(c, i));
            latency.saturating_add(JITTER).as_secs_f32() * (1.0 + queue)
        };
        let loses = cost(first, latencies[0]) > cost(second, latencies[1]) * MARGIN;
        Some(if loses { second } else { first })
    })
}

/// A server that has not refused, by weight and ramp if that is quick to find.
fn draw(
    schedule: &Schedule,
    next: impl Fn(&mut Cursor, u64) -> u64,
    cursor: &mut Cursor,
    c: &impl Candidates,
    refused: &Refused,
) -> Option<usize> {
    if refused.all().len() == schedule.servers() {
        return None;
    }
    for _ in 0..DRAWS {
        let server = schedule.at(next(cursor, schedule.cycle()));
        if !refused.has(server) && cursor.chance(ramp_of(c, server)) {
            return Some(server);
        }
    }
    let start = cursor.below(schedule.servers() as u64) as usize;
    (start..schedule.servers())
        .chain(0..start)
        .find(|&i| !refused.has(i))
}
