//! When a server's slow start begins.

use std::{collections::BTreeSet, time::Duration};

use super::{Member, Standing};

/// A server that has become ready ramps up if others of its priority already take traffic.
pub fn begin_ramps(members: &mut [Member], now: Duration) {
    let steady = members
        .iter()
        .filter(|it| it.was_ready && it.is_ready() && it.standing == Standing::Listed);
    let mut priorities = BTreeSet::new();
    priorities.extend(steady.map(|member| member.priority));
    for member in members {
        let ready = member.is_ready();
        if ready && !member.was_ready {
            match priorities.contains(&member.priority) {
                true => member.server.ramp_start.set(now),
                false => member.server.ramp_start.clear(),
            }
        }
        // Servers that start together do not ramp up, whichever passes its probe first.
        let starts_alone = member.was_ready || !priorities.contains(&member.priority);
        member.was_ready = ready || (member.is_detecting() && starts_alone);
    }
}
