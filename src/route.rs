//! Finds the route for a request or a connection.
//!
//! A request is first matched as the standards read it. Unless that finds a denial, the denials are
//! then matched against every other way in which a server may read it.

mod conditions;
mod denials;
mod group;
mod host;
mod incoming;
mod index;
mod path;
mod readings;
mod redirect;
mod site;
mod split;
#[cfg(test)]
mod tests;
mod values;

use crate::config::Route;
use group::Rule;
use host::Hosts;
use site::Site;

pub use {
    host::{host_name, plain_host},
    incoming::Incoming,
    path::replace_prefix,
    redirect::redirect_target,
    split::Splitter,
};

/// A listener's routes, indexed by host, then by path, then by a value that they ask for.
pub struct Router {
    rules: Vec<Rule>,
    /// `None` if no route names a host.
    hosts: Option<Hosts<Site>>,
    any_host: Site,
    has_denials: bool,
    /// The first denial that names a host. It takes the hosts that might be read as any name.
    host_denial: Option<usize>,
}

impl Router {
    pub fn new(routes: &[Route]) -> Self {
        let rules = Rule::all(routes);
        let (mut hosts, mut any_host) = (None::<Hosts<Site>>, Site::default());
        for (index, route) in routes.iter().enumerate() {
            if route.hosts.is_empty() {
                any_host.add(route, index);
            }
            for host in &route.hosts {
                hosts.get_or_insert_default().entry(host).add(route, index);
            }
        }
        let sites = hosts.iter_mut().flat_map(Hosts::compile);
        (sites.chain([&mut any_host])).for_each(|site| site.compile(&rules));
        Self {
            has_denials: rules.iter().any(|rule| rule.is_denial),
            host_denial: routes.iter().position(|it| {
                !it.hosts.is_empty() && it.action.is_denial() && !it.action.is_literal_denial()
            }),
            rules,
            hosts,
            any_host,
        }
    }

    pub fn reads_host(&self) -> bool {
        self.hosts.is_some()
    }

    /// An index into the routes. Only the best host's routes are tried.
    pub fn find(&self, incoming: &Incoming) -> Option<usize> {
        let site = self.site(incoming.host);
        let found = site.find(&self.rules, incoming);
        let taker = found.map(|index| &self.rules[index]);
        if !self.has_denials || taker.is_some_and(|rule| rule.is_denial) {
            return found;
        }
        let under_other_name = || {
            let host = incoming.host.filter(|_| self.reads_host())?;
            let name = host::lenient_name(host)?;
            (self.site(Some(&name)).denial(&self.rules, incoming, None))
                .or_else(|| self.host_denial.filter(|_| host::has_unicode(host)))
        };
        (site.denial(&self.rules, incoming, taker))
            .or_else(under_other_name)
            .or(found)
    }

    fn site(&self, host: Option<&str>) -> &Site {
        let named = self.hosts.as_ref().and_then(|hosts| hosts.best(host?));
        named.unwrap_or(&self.any_host)
    }
}
