//! The series of the limits on each client.

use super::exposition::{Exposition, Kind};
use crate::{
    admin::response::Gone,
    limit::{PER_CLIENT, rate_limit_name},
    runtime::ListenerView,
};

pub async fn write(out: &mut Exposition, all: &[(String, ListenerView)]) -> Result<(), Gone> {
    let help = "Requests, connections or datagrams that a limit on each client refused.";
    out.family(Kind::Counter, "evenkeel_limit_refused_total", help);
    for (name, view) in all {
        if let Some(counts) = &view.limits.connections {
            let labels = [("listener", &**name), ("limit", PER_CLIENT)];
            out.sample(&labels, counts.refusals.read().total).await?;
        }
        for (route, limiter) in Vec::from_iter(view.limits.rate_limiters()) {
            let labels = [("listener", &**name), ("limit", &rate_limit_name(route))];
            out.sample(&labels, limiter.refusals.read().total).await?;
        }
    }

    let help = "Times that a new client passed because a rate limit's table was full.";
    out.family(Kind::Counter, "evenkeel_limit_uncounted_total", help);
    for (name, view) in all {
        for (route, limiter) in Vec::from_iter(view.limits.rate_limiters()) {
            let labels = [("listener", &**name), ("limit", &rate_limit_name(route))];
            out.sample(&labels, limiter.uncounted()).await?;
        }
    }
    Ok(())
}
