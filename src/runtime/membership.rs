//! Works out each pool's servers from the file, the operators' changes and DNS.

use std::{collections::HashSet, net::SocketAddr, sync::Arc, time::Duration};

use super::{Done, Files, Refused, Roster, Runtime};
use crate::{
    clock,
    config::{self, Config, ServerAddress},
    discovery::{Discovery, Endpoint},
    pool::{Edit, EditError, Pool, Server, Settings, Spec, Terms},
};

/// How long a change waits for new names to resolve, so that their servers come in with it.
const DNS_PATIENCE: Duration = Duration::from_secs(2);

fn is_name(address: &ServerAddress) -> bool {
    !matches!(address, ServerAddress::Ip(..))
}

fn names(config: &Config, roster: &Roster) -> HashSet<ServerAddress> {
    let mut names = HashSet::new();
    for (pool, settings) in &config.pools {
        roster.visit(pool, &settings.servers, |server| {
            names.extend(is_name(&server.address).then(|| server.address.clone()));
        });
    }
    names
}

pub(super) fn specs(
    pool: &str,
    config: &config::Pool,
    roster: &Roster,
    discovery: &Discovery,
) -> Vec<Spec> {
    let mut specs = Vec::with_capacity(config.servers.len());
    let mut resolved = HashSet::new();
    roster.visit(pool, &config.servers, |server| {
        let (weight, priority) = (server.weight, server.priority);
        let dns_name = match &server.address {
            &ServerAddress::Ip(ip, port) => {
                return specs.push(Spec {
                    name: server.name.as_str().into(),
                    ip,
                    port,
                    host: None,
                    weight,
                    priority,
                    weight_from_dns: false,
                });
            }
            ServerAddress::Name(name, _) | ServerAddress::Srv(name) => name,
        };
        let stem = if server.name == server.address.to_string() {
            dns_name
        } else {
            &server.name
        };
        for end in discovery
            .answer(&server.address)
            .iter()
            .flat_map(|answer| answer.iter())
        {
            let name: Arc<str> = match end.port {
                Some(port) => format!("{stem}@{}", SocketAddr::new(end.ip, port)).into(),
                None => format!("{stem}@{}", end.ip).into(),
            };
            if !roster.is_removed(pool, &name) && resolved.insert(name.clone()) {
                let (weight, priority) = (
                    end.weight.unwrap_or(weight),
                    end.priority.unwrap_or(priority),
                );
                specs.push(Spec {
                    name,
                    ip: end.ip,
                    port: end.port,
                    host: Some(end.host.clone()),
                    weight_from_dns: end.weight.is_some(),
                    weight,
                    priority,
                });
            }
        }
    });
    if !resolved.is_empty() {
        // A listed server that bears the name of a resolved one stands in for it.
        let listed: HashSet<_> = specs
            .iter()
            .filter(|spec| spec.host.is_none())
            .map(|spec| spec.name.clone())
            .collect();
        specs.retain(|spec| spec.host.is_none() || !listed.contains(&spec.name));
    }
    specs
}

/// A pool's DNS names, each with its answer at one time, if it had responded.
pub(super) struct Answers(Vec<(ServerAddress, Option<Arc<[Endpoint]>>)>);

impl Answers {
    fn of(pool: &str, config: &config::Pool, roster: &Roster, discovery: &Discovery) -> Self {
        let mut answers = Vec::new();
        roster.visit(
            pool,
            &config.servers,
            |config::Server { address, .. }| {
                if is_name(address) {
                    answers.push((address.clone(), Self::answer(address, discovery)));
                }
            },
        );
        Self(answers)
    }

    fn answer(name: &ServerAddress, discovery: &Discovery) -> Option<Arc<[Endpoint]>> {
        discovery
            .answer(name)
            .filter(|_| discovery.has_responded(name))
    }

    fn are_current(&self, discovery: &Discovery) -> bool {
        let place = |answer: &Option<Arc<[Endpoint]>>| answer.as_ref().map(|all| all.as_ptr());
        let is_current =
            |(name, answer): &(_, _)| place(answer) == place(&Self::answer(name, discovery));
        self.0.iter().all(is_current)
    }

    /// The names that do not resolve, each with the reason.
    pub fn problems(&self, discovery: &Discovery) -> Vec<(String, String)> {
        let problem = |(name, _): &(ServerAddress, _)| {
            discovery.problem(name).map(|why| (name.to_string(), why))
        };
        self.0.iter().filter_map(problem).collect()
    }
}

/// A pool's servers as they would be at start.
pub struct Surveyed {
    pub name: String,
    pub settings: Arc<Settings>,
    pub servers: Vec<Arc<Server>>,
    /// Names that gave no address, each with the reason.
    pub unresolved: Vec<(String, String)>,
}

/// Resolves a configuration's servers once, without running it.
pub async fn survey(config: &Config, files: Files) -> Vec<Surveyed> {
    let (roster, mut discovery) = (Roster::default(), Discovery::new(Default::default()));
    discovery.watch(&config.dns, names(config, &roster));
    discovery.settled().await;
    let survey = |(name, settings): (String, Arc<Settings>)| Surveyed {
        servers: specs(&name, &settings.config, &roster, &discovery)
            .iter()
            .map(|spec| Arc::new(Server::new(spec, 0)))
            .collect(),
        unresolved: Answers::of(&name, &settings.config, &roster, &discovery).problems(&discovery),
        name,
        settings,
    };
    files.settings.into_iter().map(survey).collect()
}

impl Runtime {
    fn names(&self) -> HashSet<ServerAddress> {
        names(&self.config, &self.roster)
    }

    pub(super) async fn watch_names(&mut self) {
        self.discovery.watch(&self.config.dns, self.names());
        let _ = tokio::time::timeout(DNS_PATIENCE, self.discovery.settled()).await;
    }

    pub(super) fn fill(&mut self, pool: &Pool, settings: Arc<Settings>, change: Change) {
        let specs = specs(&pool.name, &settings.config, &self.roster, &self.discovery);
        let answers = Answers::of(&pool.name, &settings.config, &self.roster, &self.discovery);
        let terms = Terms {
            hold: change == Change::Replacement,
            awaited: answers.0.iter().any(|(_, answer)| answer.is_none()),
            drain_timeout: self.config.drain_timeout,
        };
        if answers.0.is_empty() {
            self.answers.remove(&pool.name);
        } else {
            self.answers.insert(pool.name.clone(), answers);
        }
        pool.update(settings, &specs, terms, clock::now());
    }

    /// Refills the pools whose names have new answers, and no others.
    pub(super) fn follow_dns(&mut self) {
        let outdated = self.answers.iter();
        let outdated = outdated.filter(|(_, answers)| !answers.are_current(&self.discovery));
        let pools: Vec<_> = outdated.flat_map(|(name, _)| self.pool(name)).collect();
        for pool in &pools {
            self.fill(pool, pool.settings(), Change::Replacement);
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
        self.fill(&pool, settings, Change::Order);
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
        self.fill(&pool, pool.settings(), Change::Order);
        pool.remove_replaced(server, clock::now());
        self.publish();
        Ok(Done::Changed)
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
