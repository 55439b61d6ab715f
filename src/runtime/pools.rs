//! The running pools, and the changes that reloads, DNS and operators make to them.

use std::{collections::BTreeMap, mem, sync::Arc, time::Duration};

use tracing::info;

use super::{
    handle::{Done, Refused},
    listing::{NameVersions, is_removed, specs},
    overrides::ServerOverrides,
    renames::{self, Former, Renames},
};
use crate::{
    config::{self, Config},
    discovery::Discovery,
    pool::{
        Edit, EditError, EventBus, KnownHealth, Notice, Pool, Saved, Settings, Terms, list_key,
    },
};

pub struct Pools {
    by_name: BTreeMap<String, Arc<Pool>>,
    /// What the previous process handed over, until the first configuration is applied.
    saved: BTreeMap<String, Saved>,
    pub overrides: ServerOverrides,
    /// For each pool that has DNS names, the DNS results that its servers came from.
    answers: BTreeMap<Arc<str>, NameVersions>,
    /// The latest configuration that was prepared, and what it renames.
    config: Option<Arc<Config>>,
    renames: Renames,
    drain_timeout: Duration,
    event_bus: Arc<EventBus>,
}

#[derive(Clone, Copy, PartialEq)]
enum Change {
    /// By a reload or DNS: those that leave stay in use until their successors pass their health checks.
    Replacement,
    /// By an operator: they leave at once.
    Order,
}

impl Pools {
    pub fn new(
        event_bus: Arc<EventBus>,
        saved: BTreeMap<String, Saved>,
        overrides: ServerOverrides,
    ) -> Self {
        Self {
            by_name: BTreeMap::new(),
            saved,
            overrides,
            answers: BTreeMap::new(),
            config: None,
            renames: Renames::new(),
            drain_timeout: Duration::ZERO,
            event_bus,
        }
    }

    pub fn by_name(&self) -> &BTreeMap<String, Arc<Pool>> {
        &self.by_name
    }

    pub fn find(&self, name: &str) -> Result<Arc<Pool>, Refused> {
        let pool = self.by_name.get(name).cloned();
        pool.ok_or_else(|| Refused::NotFound(format!("there is no pool {name:?}")))
    }

    pub fn answers(&self) -> &BTreeMap<Arc<str>, NameVersions> {
        &self.answers
    }

    pub fn save(&self, now: Duration) -> BTreeMap<String, Saved> {
        let mut uses = self
            .config
            .as_deref()
            .map(renames::uses)
            .unwrap_or_default();
        let save = |(name, pool): (&String, &Arc<Pool>)| {
            let mut saved = pool.save(now);
            saved.uses = uses.remove(name.as_str()).unwrap_or_default();
            (name.clone(), saved)
        };
        self.by_name.iter().map(save).collect()
    }

    /// In a process that was upgraded: hands a notice to its pool, which may have been renamed since.
    pub fn heed(&self, notice: &Notice, now: Duration) {
        let same = self
            .by_name
            .values()
            .find(|it| Some(it.id()) == notice.pool_id);
        if let Some(pool) = same.or(self.by_name.get(&*notice.pool)) {
            pool.heed(notice, now);
        }
    }

    /// The first step of a reload. After it, the overrides tell which names to resolve.
    pub fn prepare(&mut self, config: &Arc<Config>, dns: &Discovery) {
        self.renames = self.find_renames(config, dns);
        for (new, old) in &self.renames {
            info!(pool = %new, former_name = %old, "pool renamed");
            self.overrides.rename(old, new);
        }
        self.overrides.reconcile(config);
        self.config = Some(config.clone());
        self.drain_timeout = config.drain_timeout;
    }

    /// The second step: makes these the pools.
    pub fn apply(
        &mut self,
        settings: &BTreeMap<String, Arc<Settings>>,
        dns: &Discovery,
        now: Duration,
    ) {
        let (mut old, mut saved) = (mem::take(&mut self.by_name), mem::take(&mut self.saved));
        for (name, settings) in settings {
            let former = self.renames.get(name).unwrap_or(name);
            let pool = old.remove(name).unwrap_or_else(|| {
                if let Some(pool) = old.remove(former) {
                    return Arc::new(pool.rename(name, now));
                }
                let pool = Pool::new(name, settings.clone(), self.event_bus.clone());
                if let Some(saved) = saved.remove(former) {
                    pool.restore(saved, now);
                }
                Arc::new(pool)
            });
            self.by_name.insert(name.clone(), pool);
        }
        let known = KnownHealth::of(self.by_name.values().chain(old.values()));
        self.answers.clear();
        for (name, settings) in settings {
            let pool = self.by_name[name].clone();
            self.fill(
                &pool,
                settings.clone(),
                Change::Replacement,
                &known,
                dns,
                now,
            );
        }
        for pool in old.values() {
            pool.close(self.drain_timeout, now);
        }
    }

    /// Refills the pools whose names have new addresses, and says whether there were any.
    pub fn follow_dns(&mut self, dns: &Discovery, now: Duration) -> bool {
        let outdated = self.answers.iter().filter(|(_, it)| !it.are_current(dns));
        let pools = Vec::from_iter(outdated.flat_map(|(name, _)| self.find(name)));
        self.refill(&pools, Change::Replacement, dns, now);
        !pools.is_empty()
    }

    pub fn edit(&self, pool: &str, server: &str, edit: Edit, now: Duration) -> Result<(), Refused> {
        self.find(pool)?
            .edit(server, edit, now)
            .map_err(|error| match error {
                EditError::NoSuchServer => no_server(pool, server),
                EditError::NoRole => Refused::Invalid(vec![format!(
                    "pool {pool:?} chooses no primary; that needs check.role = \"primary\""
                )]),
                EditError::NotPrimary => Refused::Invalid(vec![format!(
                    "the latest probe of {server:?} failed or found no primary; repair or promote \
                     it, and wait for a probe"
                )]),
                EditError::NoBreaker => Refused::Invalid(vec![format!(
                    "pool {pool:?} has no circuits; add a [pools.{pool}.breaker] table"
                )]),
            })
    }

    /// The first step of an `add`. After it, the overrides tell which names to resolve.
    pub fn prepare_add(&mut self, pool: &Pool, server: &config::Server) -> Result<Done, Refused> {
        let listed = &pool.settings().config.servers;
        if server.address.lacks_port() && !listed.iter().any(|other| other.address.lacks_port()) {
            let error = format!("{} has no port; write it as HOST:PORT", server.address);
            return Err(Refused::Invalid(vec![error]));
        }
        let known = self.has_server(pool, &server.name);
        self.set_server(pool, &server.name, Some(server))?;
        Ok(if known { Done::Changed } else { Done::Created })
    }

    pub fn add(&mut self, pool: &Arc<Pool>, server: &str, dns: &Discovery, now: Duration) {
        self.refill(std::slice::from_ref(pool), Change::Order, dns, now);
        pool.forget_set_weight(server, now);
    }

    pub fn remove(
        &mut self,
        pool: &Arc<Pool>,
        server: &str,
        dns: &Discovery,
        now: Duration,
    ) -> Result<(), Refused> {
        if !self.has_server(pool, server) {
            if !pool.has_claim_named(server) {
                return Err(no_server(&pool.name, server));
            }
            // It has left DNS, and its address is welcome if DNS gives it again.
            pool.withdraw_claims(|name| name == server, now);
            return Ok(());
        }
        self.set_server(pool, server, None)?;
        self.refill(std::slice::from_ref(pool), Change::Order, dns, now);
        pool.remove_replaced(server, now);
        Ok(())
    }

    fn find_renames(&self, config: &Config, dns: &Discovery) -> Renames {
        let is_gone = |name: &str| !config.pools.contains_key(name);
        let mut uses = self
            .config
            .as_deref()
            .map(renames::uses)
            .unwrap_or_default();
        let mut former = Vec::new();
        for (name, pool) in self.by_name.iter().filter(|(name, _)| is_gone(name)) {
            let addresses = pool
                .servers()
                .iter()
                .map(|it| it.location.clone())
                .collect();
            let list_key = Some(list_key(&pool.settings().config));
            former.push(Former {
                name,
                uses: uses.remove(name.as_str()).unwrap_or_default(),
                list_key,
                addresses,
            });
        }
        for (name, saved) in self.saved.iter().filter(|(name, _)| is_gone(name)) {
            let addresses = saved.addresses().collect();
            former.push(Former {
                name,
                uses: saved.uses.clone(),
                list_key: saved.list_key,
                addresses,
            });
        }
        let is_new =
            |name: &&str| !self.by_name.contains_key(*name) && !self.saved.contains_key(*name);
        let added = Vec::from_iter(config.pools.keys().map(String::as_str).filter(is_new));
        renames::find(&former, &added, config, dns)
    }

    fn refill(&mut self, pools: &[Arc<Pool>], change: Change, dns: &Discovery, now: Duration) {
        let settings = Vec::from_iter(pools.iter().map(|pool| pool.settings()));
        let may_share = |other: &&Arc<Pool>| {
            let theirs = other.settings();
            settings.iter().any(|ours| ours.probes_like(&theirs))
        };
        let known = KnownHealth::of(self.by_name.values().filter(may_share));
        for (pool, settings) in pools.iter().zip(settings) {
            self.fill(pool, settings, change, &known, dns, now);
        }
    }

    fn fill(
        &mut self,
        pool: &Pool,
        settings: Arc<Settings>,
        change: Change,
        known: &KnownHealth,
        dns: &Discovery,
        now: Duration,
    ) {
        let specs = specs(&pool.name, &settings.config, &self.overrides, dns);
        let answers = NameVersions::of(&pool.name, &settings.config, &self.overrides, dns);
        let terms = Terms {
            hold: change == Change::Replacement,
            awaited: answers.are_awaited(),
            resolved: answers.have_addresses(dns),
            drain_timeout: self.drain_timeout,
        };
        if answers.is_empty() {
            self.answers.remove(&pool.name);
        } else {
            self.answers.insert(pool.name.clone(), answers);
        }
        let config = settings.config.clone();
        pool.update(settings, &specs, terms, known, now);
        pool.withdraw_claims(
            |name| is_removed(&pool.name, &config, &self.overrides, name),
            now,
        );
    }

    /// By the name of a listing, or of one address that a listing resolved to.
    fn has_server(&self, pool: &Pool, name: &str) -> bool {
        let (file, mut listed) = (&pool.settings().config.servers, false);
        self.overrides
            .visit(&pool.name, file, |server| listed |= server.name == name);
        listed || pool.servers().iter().any(|server| &*server.name == name)
    }

    fn set_server(
        &mut self,
        pool: &Pool,
        name: &str,
        wanted: Option<&config::Server>,
    ) -> Result<(), Refused> {
        if self
            .overrides
            .set(&pool.name, &pool.settings().config.servers, name, wanted)
        {
            return Ok(());
        }
        let full = "the pool holds as many changes as it can; move them into the file";
        Err(Refused::Invalid(vec![full.into()]))
    }
}

fn no_server(pool: &str, server: &str) -> Refused {
    Refused::NotFound(format!("pool {pool:?} has no server {server:?}"))
}

#[cfg(test)]
mod tests;
