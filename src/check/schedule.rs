//! When probes start and when they give up.

use std::time::Duration;

use crate::config::{Check, CheckKind};

/// How late the checker may run without that showing in a schedule.
const SLACK: Duration = Duration::from_millis(20);

/// The span over which new servers' first probes are spread: the first interval, less some room
/// for the probes themselves, so that the last server too has passed its checks when its detecting period ends.
pub fn first_window(check: &Check) -> Duration {
    let room = match &check.kind {
        // Silence is a pass, so each probe takes its whole timeout.
        CheckKind::Udp(exchange, _) if exchange.expect.is_none() => check.timeout,
        _ => Duration::ZERO,
    };
    let room = room.saturating_add(check.interval / 5);
    check.interval.saturating_sub(room).max(check.interval / 4)
}

/// The delay of the `index`th of `count` first probes. `phase` is random, to keep balancers apart.
pub fn first_delay(window: Duration, index: u32, count: u32, phase: u16) -> Duration {
    let step = window / count.max(1);
    step * index + step / (1 << 16) * u32::from(phase)
}

/// When to wake for a probe that is due: on a grid, so that one wake-up starts many.
pub fn wake(check: &Check, due: Duration) -> Duration {
    let grid = match check.interval.as_millis() {
        ..100 => 1,
        100..400 => 2,
        400..2000 => 4,
        // These are half the work, so their bursts are no longer.
        _ if check.kind == CheckKind::Syn => 20,
        _ => 10,
    };
    let millis = due.as_nanos().div_ceil(grid * 1_000_000) * grid;
    Duration::from_millis(u64::try_from(millis).unwrap_or(u64::MAX))
}

/// When a probe gives up. One that started a little late does not push the next one back.
pub fn deadline(check: &Check, due: Duration, started: Duration) -> Duration {
    let full = started.saturating_add(check.timeout);
    if check.kind.is_layer7() {
        return full;
    }
    let least = full - SLACK.min(check.timeout / 4);
    due.saturating_add(check.interval).clamp(least, full)
}

/// When the probe after the one that was `due` and has `ended` is due.
pub fn next(check: &Check, interval: Duration, due: Duration, ended: Duration) -> Duration {
    if check.kind.is_layer7() {
        return ended.saturating_add(interval);
    }
    let next = due.saturating_add(interval);
    // After a stall, missed turns are skipped whole: no burst follows, and servers stay spread.
    let behind = ended.saturating_sub(next) + interval / 2;
    let missed = behind.as_nanos() / interval.as_nanos().max(1);
    let missed = u32::try_from(missed).unwrap_or(u32::MAX);
    next.saturating_add(interval.saturating_mul(missed))
}

#[cfg(test)]
mod tests;
