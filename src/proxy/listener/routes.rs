//! A listener as one configuration has it: its routes, its certificates and its pools.

use std::{cell::OnceCell, collections::HashMap, net::IpAddr, rc::Rc, sync::Arc, time::Duration};

use ipnet::IpNet;

use super::{limits::Limits, pages::Pages};
use crate::{
    balance,
    config::{Action, HeaderEdits, Listener, Route, StickyBy, Variable},
    http::edits::Edits,
    limit::ClientLimits,
    meter::{ListenerMeter, RequestTally},
    proxy::upstream::Pool,
    route::{Incoming, Router, Splitter},
    sink::Sink,
    tls::Acceptor,
};

/// What the workers share of a listener.
pub struct Frontend {
    pub name: String,
    pub config: Arc<Listener>,
    pub router: Router,
    pub pages: Pages,
    pub acceptor: Option<Acceptor>,
    pub meter: Arc<ListenerMeter>,
    pub limits: Arc<Limits>,
    pub client_limits: Arc<ClientLimits>,
    pub access_log: Option<Arc<Sink>>,
}

/// Where a route leads.
pub struct Target {
    pub pool: Option<Rc<Pool>>,
    /// Another pool of this listener has a sticky cookie of the same name.
    pub shares_cookie_name: bool,
    /// Its part of a split by the weights, from 0 to 1.
    pub share: Option<f64>,
    requests: OnceCell<Arc<RequestTally>>,
}

/// One for each pool of a split, and otherwise one.
struct Targets {
    all: Vec<Target>,
    splitter: Option<Splitter>,
}

/// A worker's own copy, with each pool name looked up.
pub struct Routes {
    pub shared: Arc<Frontend>,
    /// Whether a format has `{host}`.
    pub uses_host: bool,
    pub uses_request_id: bool,
    worker: usize,
    /// By route.
    targets: Vec<Targets>,
    fallback: Target,
    nowhere: Target,
}

impl Routes {
    pub fn new(shared: Arc<Frontend>, pools: &HashMap<Arc<str>, Rc<Pool>>, worker: usize) -> Self {
        let target = |name: Option<&str>| Target {
            pool: name.and_then(|name| pools.get(name).cloned()),
            shares_cookie_name: false,
            share: None,
            requests: OnceCell::new(),
        };
        let routed = |route: &Route| {
            let Action::Split(split) = &route.action else {
                let (all, splitter) = (vec![target(route.action.pools().next())], None);
                return Targets { all, splitter };
            };
            let splitter = Splitter::new(&split.weights);
            let part = |(place, name)| Target {
                share: Some(splitter.share(place, splitter.eligible(|_| ()))),
                ..target(Some(name))
            };
            Targets {
                all: route.action.pools().enumerate().map(part).collect(),
                splitter: Some(splitter),
            }
        };
        let config = &shared.config;
        let mut targets: Vec<_> = config.routes.iter().map(routed).collect();
        let mut fallback = target(config.pool.as_deref());
        let all = targets.iter_mut().flat_map(|targets| &mut targets.all);
        find_shared_cookies(all.chain([&mut fallback]));
        Self {
            uses_host: config.uses(Variable::Host),
            uses_request_id: config.uses(Variable::RequestId),
            nowhere: target(None),
            targets,
            fallback,
            shared,
            worker,
        }
    }

    pub fn config(&self) -> &Listener {
        &self.shared.config
    }

    pub fn allows(&self, client: IpAddr) -> bool {
        let config = self.config();
        !within(&config.deny, client)
            && config
                .allow
                .as_ref()
                .is_none_or(|nets| within(nets, client))
    }

    /// For a route with a split, [`Self::split`] comes next.
    pub fn find(&self, incoming: &Incoming) -> Matched {
        match self.shared.router.find(incoming) {
            Some(index) => Matched::Route {
                index: index as u32,
                part: 0,
            },
            None => Matched::Fallback,
        }
    }

    /// `name` is the one that the client asked for by SNI.
    pub fn for_connection(&self, client: IpAddr, name: Option<&str>, now: Duration) -> Matched {
        if self.config().routes.is_empty() {
            return Matched::Fallback;
        }
        let matched = self.find(&Incoming::connection(client, name));
        let action = self.route(matched).map(|route| &route.action);
        let has_key = matches!(action, Some(Action::Split(split)) if split.key.is_some());
        let key = has_key.then(|| balance::ip_key(client));
        self.split(matched, key, |_| false, now)
    }

    /// Chooses among the fittest pools of a split: by the key, or else the one to which the client
    /// `is_bound`, or else in turn.
    pub fn split(
        &self,
        matched: Matched,
        key: Option<u64>,
        is_bound: impl Fn(&Target) -> bool,
        now: Duration,
    ) -> Matched {
        let Matched::Route { index, .. } = matched else {
            return matched;
        };
        let Targets {
            all,
            splitter: Some(splitter),
        } = &self.targets[index as usize]
        else {
            return matched;
        };
        let among = splitter.eligible(|place| {
            (all[place].pool.as_ref()).map(|pool| pool.with_table(|table| table.fitness(now)))
        });
        let part = match key {
            Some(key) => splitter.by_key(key, among),
            None => (splitter.heaviest(among, |place| is_bound(&all[place])))
                .unwrap_or_else(|| splitter.in_turn(among)),
        } as u32;
        Matched::Route { index, part }
    }

    pub fn route(&self, matched: Matched) -> Option<&Route> {
        self.config().routes.get(matched.index()?)
    }

    pub fn request_edits(&self, matched: Matched) -> Edits<'_> {
        let route = self.route(matched).map(|route| &route.request_headers);
        in_order(&self.config().request_headers, route)
    }

    pub fn response_edits(&self, matched: Matched) -> Edits<'_> {
        let route = self.route(matched).map(|route| &route.response_headers);
        in_order(&self.config().response_headers, route)
    }

    pub fn target(&self, matched: Matched) -> &Target {
        match matched {
            Matched::Route { index, part } => &self.targets[index as usize].all[part as usize],
            Matched::Fallback => &self.fallback,
            Matched::Nothing => &self.nowhere,
        }
    }

    pub fn requests(&self, matched: Matched) -> &RequestTally {
        let target = self.target(matched);
        let tally = || {
            self.shared
                .meter
                .request_tally(target.pool_name().unwrap_or(""), self.worker)
        };
        target.requests.get_or_init(tally)
    }
}

impl Target {
    pub fn pool_name(&self) -> Option<&str> {
        self.pool.as_ref().map(|pool| &*pool.pool.name)
    }
}

fn in_order<'a>(listener: &'a HeaderEdits, route: Option<&'a HeaderEdits>) -> Edits<'a> {
    [Some(listener), route].map(|edits| edits.filter(|edits| !edits.is_empty()))
}

fn find_shared_cookies<'a>(targets: impl Iterator<Item = &'a mut Target>) {
    let cookie_name = |target: &Target| {
        target.pool.as_ref()?.with_config(|pool| {
            let sticky = pool.sticky.as_ref().filter(|it| it.by == StickyBy::Cookie);
            sticky.map(|sticky| sticky.name.clone())
        })
    };
    let mut by_name = HashMap::<_, Vec<_>>::new();
    for target in targets {
        if let Some(name) = cookie_name(target) {
            by_name.entry(name).or_default().push(target);
        }
    }
    for targets in by_name.values_mut() {
        let is_shared = (targets.iter()).any(|it| it.pool_name() != targets[0].pool_name());
        (targets.iter_mut()).for_each(|target| target.shares_cookie_name = is_shared);
    }
}

/// The outcome of routing.
#[derive(Clone, Copy)]
pub enum Matched {
    /// `part` is the place of the pool in a split, and otherwise 0.
    Route { index: u32, part: u32 },
    /// No route matched: the listener's own pool, if it has one.
    Fallback,
    /// It was refused before routing.
    Nothing,
}

impl Matched {
    /// The route's.
    pub fn index(self) -> Option<usize> {
        match self {
            Self::Route { index, .. } => Some(index as usize),
            Self::Fallback | Self::Nothing => None,
        }
    }
}

pub fn within(nets: &[IpNet], ip: IpAddr) -> bool {
    nets.iter().any(|net| net.contains(&ip))
}
