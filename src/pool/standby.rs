//! When traffic moves back from a standby, and what becomes of its connections.

use super::{Inner, Member, Pool, Standing};
use crate::config::{OnUnhealthy, Strategy};

impl Pool {
    /// Applies `failback` and `on_outranked`.
    pub(super) fn follow_standbys(&self, inner: &mut Inner) {
        let (config, fail_open) = (&inner.settings.config, inner.fails_open());
        let closes = config.on_outranked == OnUnhealthy::Close;
        if config.failback && !closes {
            for member in &mut inner.members {
                (member.keeps_traffic, member.had_traffic) = (false, false);
            }
            return;
        }
        let by_order = config.strategy == Strategy::Failover;
        let rank = |slot: usize, it: &Member| (it.priority, if by_order { slot } else { 0 });
        let ranked = || {
            let all = inner.members.iter().enumerate();
            let in_use = all.filter(|(_, it)| it.standing != Standing::Held);
            in_use.map(|(slot, it)| (rank(slot, it), it))
        };
        let ready = || ranked().filter(|(_, it)| it.is_ready());
        let keepers = ready().filter(|(_, it)| it.keeps_traffic && !config.failback);
        let kept = keepers.map(|(rank, _)| rank).min();
        let active = kept.or_else(|| ready().map(|(rank, _)| rank).min());
        let preferred = || ranked().filter(|&(rank, _)| Some(rank) < active);
        // A standby that is merely the first to pass its check has not been failed over to.
        let has_moved = preferred().next().is_some()
            && (kept.is_some() || !preferred().any(|(_, it)| it.is_detecting()));

        for (slot, member) in inner.members.iter_mut().enumerate() {
            let (rank, in_use) = (rank(slot, member), member.standing != Standing::Held);
            let is_active = in_use && Some(rank) == active;
            member.keeps_traffic = is_active && has_moved && !config.failback;
            match active {
                None => member.had_traffic |= fail_open,
                Some(active) => {
                    if closes && in_use && member.had_traffic && rank > active {
                        self.close_all_connections(&member.server);
                    }
                    member.had_traffic = is_active;
                }
            }
        }
    }
}
