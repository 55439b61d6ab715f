//! Carries out changes to the pools' servers, and tells DNS and the checker of them.

use std::time::Duration;

use super::{Done, Refused, Runtime, listing::names};
use crate::{clock, config, pool::Edit};

/// How long a change waits for new names to resolve, so that their servers come in with it.
const DNS_PATIENCE: Duration = Duration::from_secs(2);

impl Runtime {
    fn watch_names(&mut self) {
        let names = names(&self.config, &self.pools.overrides);
        self.discovery.watch(&self.config.dns, names);
    }

    pub(super) async fn resolve_names(&mut self) {
        self.watch_names();
        let _ = tokio::time::timeout(DNS_PATIENCE, self.discovery.settled()).await;
    }

    pub(super) fn follow_dns(&mut self) {
        if self.pools.follow_dns(&self.discovery, clock::now()) {
            self.publish();
        }
    }

    pub(super) fn edit_server(
        &mut self,
        pool: &str,
        server: &str,
        edit: Edit,
    ) -> Result<Done, Refused> {
        self.pools.edit(pool, server, edit, clock::now())?;
        if edit.probe_first {
            self.publish();
        }
        Ok(Done::Changed)
    }

    pub(super) async fn add_server(
        &mut self,
        pool: &str,
        server: config::Server,
    ) -> Result<Done, Refused> {
        let pool = self.pools.find(pool)?;
        if let Some(error) = self.config.refuses_server(&pool.name, &server.address) {
            return Err(Refused::Invalid(vec![error]));
        }
        // What DNS has replaced meanwhile is not the operator's doing, and must be held.
        self.follow_dns();
        let done = self.pools.prepare_add(&pool, &server)?;
        self.resolve_names().await;
        self.pools
            .add(&pool, &server.name, &self.discovery, clock::now());
        self.publish();
        Ok(done)
    }

    pub(super) fn remove_server(&mut self, pool: &str, server: &str) -> Result<Done, Refused> {
        let pool = self.pools.find(pool)?;
        self.follow_dns();
        self.pools
            .remove(&pool, server, &self.discovery, clock::now())?;
        self.watch_names();
        self.publish();
        Ok(Done::Changed)
    }
}
