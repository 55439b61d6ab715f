//! Changes to the pools' servers, by DNS and by operators.

use std::{collections::HashSet, sync::Arc, time::Duration};

use super::{
    Done, Refused, Runtime,
    listing::{Answers, names, specs},
};
use crate::{
    clock,
    config::{self, ServerAddress},
    pool::{Edit, EditError, KnownHealth, Pool, Settings, Terms},
};

/// How long a change waits for new names to resolve, so that their servers come in with it.
const DNS_PATIENCE: Duration = Duration::from_secs(2);

impl Runtime {
    fn names(&self) -> HashSet<ServerAddress> {
        names(&self.config, &self.roster)
    }

    pub(super) async fn watch_names(&mut self) {
        self.discovery.watch(&self.config.dns, self.names());
        let _ = tokio::time::timeout(DNS_PATIENCE, self.discovery.settled()).await;
    }

    pub(super) fn fill(
        &mut self,
        pool: &Pool,
        settings: Arc<Settings>,
        change: Change,
        known: &KnownHealth,
    ) {
        let specs = specs(&pool.name, &settings.config, &self.roster, &self.discovery);
        let answers = Answers::of(&pool.name, &settings.config, &self.roster, &self.discovery);
        let terms = Terms {
            hold: change == Change::Replacement,
            awaited: answers.are_awaited(),
            drain_timeout: self.config.drain_timeout,
        };
        if answers.is_empty() {
            self.answers.remove(&pool.name);
        } else {
            self.answers.insert(pool.name.clone(), answers);
        }
        pool.update(settings, &specs, terms, known, clock::now());
    }

    /// Refills the pools whose names have new answers, and no others.
    pub(super) fn follow_dns(&mut self) {
        let outdated = self.answers.iter();
        let outdated = outdated.filter(|(_, answers)| !answers.are_current(&self.discovery));
        let pools: Vec<_> = outdated.flat_map(|(name, _)| self.pool(name)).collect();
        let known = self.known_health();
        for pool in &pools {
            self.fill(pool, pool.settings(), Change::Replacement, &known);
        }
        if !pools.is_empty() {
            self.publish();
        }
    }

    pub(super) fn edit_server(
        &self,
        pool: &str,
        server: &str,
        edit: Edit,
    ) -> Result<Done, Refused> {
        match self.pool(pool)?.edit(server, edit, clock::now()) {
            Ok(()) => Ok(Done::Changed),
            Err(EditError::NoSuchServer) => Err(no_server(pool, server)),
            Err(EditError::NoBreaker) => Err(Refused::Invalid(vec![format!(
                "pool {pool:?} has no circuits; add a [pools.{pool}.breaker] table"
            )])),
        }
    }

    pub(super) async fn add_server(
        &mut self,
        name: &str,
        server: config::Server,
    ) -> Result<Done, Refused> {
        let pool = self.pool(name)?;
        let settings = pool.settings();
        let listed = &settings.config.servers;
        if server.address.lacks_port() && !listed.iter().any(|other| other.address.lacks_port()) {
            let error = format!("{} has no port; write it as HOST:PORT", server.address);
            return Err(Refused::Invalid(vec![error]));
        }
        // What DNS has replaced meanwhile is not the operator's doing, and must be held.
        self.follow_dns();
        let known = self.has_server(&pool, &server.name);
        self.set_server(&pool, &server.name, Some(&server))?;
        self.watch_names().await;
        self.fill(&pool, settings, Change::Order, &self.known_health());
        pool.forget_set_weight(&server.name, clock::now());
        self.publish();
        Ok(if known { Done::Changed } else { Done::Created })
    }

    pub(super) fn remove_server(&mut self, name: &str, server: &str) -> Result<Done, Refused> {
        let pool = self.pool(name)?;
        self.follow_dns();
        if !self.has_server(&pool, server) {
            return Err(no_server(name, server));
        }
        self.set_server(&pool, server, None)?;
        self.discovery.watch(&self.config.dns, self.names());
        self.fill(&pool, pool.settings(), Change::Order, &self.known_health());
        pool.remove_replaced(server, clock::now());
        self.publish();
        Ok(Done::Changed)
    }

    pub(super) fn known_health(&self) -> KnownHealth {
        KnownHealth::of(self.pools.values().map(|(pool, _)| pool))
    }

    fn pool(&self, name: &str) -> Result<Arc<Pool>, Refused> {
        let pool = self.pools.get(name).map(|(pool, _)| pool.clone());
        pool.ok_or_else(|| Refused::NotFound(format!("there is no pool {name:?}")))
    }

    /// By the name of a listing, or of one address that a listing resolved to.
    fn has_server(&self, pool: &Pool, name: &str) -> bool {
        let mut listed = false;
        self.roster
            .visit(&pool.name, &pool.settings().config.servers, |server| {
                listed |= server.name == name
            });
        listed || pool.servers().iter().any(|server| &*server.name == name)
    }

    fn set_server(
        &mut self,
        pool: &Pool,
        name: &str,
        wanted: Option<&config::Server>,
    ) -> Result<(), Refused> {
        let fits = self
            .roster
            .set(&pool.name, &pool.settings().config.servers, name, wanted);
        let full = || {
            Refused::Invalid(vec![
                "the pool holds as many changes as it can; move them into the file".into(),
            ])
        };
        fits.then_some(()).ok_or_else(full)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    /// By a reload or DNS: those that leave stay in use until their successors are proven.
    Replacement,
    /// By an operator, who means at once.
    Order,
}

fn no_server(pool: &str, server: &str) -> Refused {
    Refused::NotFound(format!("pool {pool:?} has no server {server:?}"))
}
