//! Applies a listener's limits on each client.

use std::{net::IpAddr, time::Duration};

use super::routes::{Matched, Routes};
use crate::{
    config::LimitBy,
    http::Fields,
    limit::{ConnectionPermit, PER_CLIENT},
    meter::Rejection,
    net::episode,
};

impl Routes {
    /// Counts a request, connection or session against the listener's `rate_limit` before routing,
    /// and against its route's after. The error is the time until the client may try again.
    #[inline]
    pub fn check_rate(
        &self,
        matched: Matched,
        client: IpAddr,
        fields: Option<&Fields>,
        now: Duration,
    ) -> Result<(), Duration> {
        let limits = &self.shared.client_limits;
        let limiter = match matched {
            Matched::Nothing => limits.listener.as_deref(),
            _ => matched.index().and_then(|index| limits.route(index)),
        };
        let Some(limiter) = limiter else {
            return Ok(());
        };
        let text = fields.and_then(|fields| match &limiter.config.by {
            LimitBy::SourceIp => None,
            LimitBy::Header(name) => fields.find(name.as_str()),
            LimitBy::Cookie(name) => fields.cookie(name),
        });
        (limiter.take(client, text.filter(|text| !text.is_empty()), now))
            .inspect_err(|_| self.warn_of_refusal("rate_limit", client, now))
    }

    /// The limits on a client's new connection or session.
    pub(super) fn admit_client(
        &self,
        client: IpAddr,
        now: Duration,
    ) -> Result<Option<ConnectionPermit>, Rejection> {
        let mut permit = None;
        if let Some(counts) = &self.shared.client_limits.connections
            && let Some(most) = self.config().max_connections_per_client
        {
            permit = counts.enter(client, most, now);
            if permit.is_none() {
                self.warn_of_refusal(PER_CLIENT, client, now);
                return Err(Rejection::PerClient);
            }
        }
        // An HTTP listener's rate is of requests.
        if !self.config().protocol.is_http() {
            (self.check_rate(Matched::Nothing, client, None, now))
                .map_err(|_| Rejection::RateLimit)?;
        }
        Ok(permit)
    }

    fn warn_of_refusal(&self, key: &str, client: IpAddr, now: Duration) {
        let listener = &self.shared.name;
        if episode::begins((key, listener), now) {
            tracing::warn!(%listener, %client, "refusing a client that is at its {key}");
        }
    }
}
