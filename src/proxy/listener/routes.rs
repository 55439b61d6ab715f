//! A listener as one configuration has it: its routes, its certificates and its pools.

use std::{cell::OnceCell, collections::HashMap, net::IpAddr, rc::Rc, sync::Arc};

use ipnet::IpNet;

use super::limits::Limits;
use crate::{
    config::{Action, Listener, Route, StickyBy},
    limit::ClientLimits,
    meter::{ListenerMeter, RequestTally},
    proxy::upstream::Pool,
    route::Router,
    sink::Sink,
    tls::Acceptor,
};

/// What the workers share of a listener.
pub struct Frontend {
    pub name: String,
    pub config: Arc<Listener>,
    pub router: Router,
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
    requests: OnceCell<Arc<RequestTally>>,
}

/// A worker's own copy, with each pool name looked up.
pub struct Routes {
    pub shared: Arc<Frontend>,
    worker: usize,
    /// By route.
    targets: Vec<Target>,
    fallback: Target,
}

impl Routes {
    pub fn new(shared: Arc<Frontend>, pools: &HashMap<Arc<str>, Rc<Pool>>, worker: usize) -> Self {
        let target = |name: Option<&str>| Target {
            pool: name.and_then(|name| pools.get(name).cloned()),
            shares_cookie_name: false,
            requests: OnceCell::new(),
        };
        let routed = |route: &Route| match &route.action {
            Action::Pool(name) => target(Some(name)),
            Action::Redirect(_) => target(None),
        };
        let mut targets: Vec<_> = shared.config.routes.iter().map(routed).collect();
        targets.push(target(None));
        let mut fallback = target(shared.config.pool.as_deref());
        find_shared_cookies(targets.iter_mut().chain([&mut fallback]));
        Self {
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

    pub fn find(&self, host: Option<&str>, path: &str) -> Matched {
        if self.config().routes.is_empty() {
            return Matched::Fallback;
        }
        self.shared
            .router
            .find(host, path)
            .map_or(Matched::Fallback, Matched::Route)
    }

    pub fn route(&self, matched: Matched) -> Option<&Route> {
        match matched {
            Matched::Route(index) => self.config().routes.get(index),
            Matched::Fallback | Matched::Nothing => None,
        }
    }

    pub fn target(&self, matched: Matched) -> &Target {
        match matched {
            Matched::Route(index) => &self.targets[index],
            Matched::Fallback => &self.fallback,
            Matched::Nothing => &self.targets[self.targets.len() - 1],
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
    Route(usize),
    /// No route matched: the listener's own pool, if it has one.
    Fallback,
    /// It was refused before routing.
    Nothing,
}

impl Matched {
    pub fn index(self) -> Option<usize> {
        match self {
            Self::Route(index) => Some(index),
            Self::Fallback | Self::Nothing => None,
        }
    }
}

pub fn within(nets: &[IpNet], ip: IpAddr) -> bool {
    nets.iter().any(|net| net.contains(&ip))
}
