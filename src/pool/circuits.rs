//! What a pool does about its servers' circuits.

use super::{Inner, Member, Pool, Server};
use crate::breaker::Change;

impl Pool {
    pub(super) fn circuit_changed(&self, server: &Server, change: &Change) {
        self.event_bus.circuit(&self.name, &server.name, change);
        server.since.restart();
        if self.table.load().follows_circuits {
            self.publish_soon();
        }
    }

    /// Applies `max_open_percent` to the servers that would be usable but for their circuits.
    pub(super) fn limit_open_circuits(&self, inner: &Inner) {
        let Some(breaker) = &inner.settings.config.breaker else {
            return;
        };
        let fail_open = inner.fails_open();
        let counts = |member: &&Member| member.is_eligible() && (fail_open || member.is_up());
        let usable = || inner.members.iter().filter(counts);
        let size = usable().count();
        self.share.set_size(size);
        for member in &inner.members {
            if let Some(circuit) = member.server.circuit.get() {
                circuit.set_counted(&self.share, counts(&member));
            }
        }
        // While one server still takes traffic, it is a better choice than a failing one.
        if usable().any(Member::is_circuit_closed) {
            return;
        }
        let excess = size.saturating_sub(self.share.most(breaker.max_open_percent));
        let closed = usable().filter_map(|it| Some((it, it.server.circuit().close_excess()?)));
        for (member, change) in closed.take(excess) {
            self.event_bus
                .circuit(&self.name, &member.server.name, &change);
            member.server.since.restart();
        }
    }
}
