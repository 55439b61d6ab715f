//! The rig that drives the pools through reloads, upgrades and DNS changes on a virtual clock.

mod model;
mod primary;
mod renames;

use std::{collections::BTreeSet, net::IpAddr, path::Path};

use super::*;
use crate::{
    config::ServerAddress,
    pool::{Ask, Lease, Local, tests::Bare},
};

/// One result decides, and a new server is `detecting` for two seconds.
const CHECK: &str = "check = { interval = '2s', healthy_threshold = 1, unhealthy_threshold = 1 }";

/// Tests name a server by the last byte of its address.
fn ip(host: u8) -> IpAddr {
    [127, 0, 0, host].into()
}

fn host(server: &crate::pool::Server) -> u8 {
    let Some(IpAddr::V4(ip)) = server.location.ip() else {
        unreachable!()
    };
    ip.octets()[3]
}

struct Fixture {
    pools: Pools,
    dns: Discovery,
    /// The hosts that fail their probes.
    down: BTreeSet<u8>,
    now: Duration,
}

impl Fixture {
    fn new() -> Self {
        Self {
            pools: Pools::new(
                Arc::new(EventBus::new(1)),
                BTreeMap::new(),
                ServerOverrides::default(),
            ),
            dns: Discovery::default(),
            down: BTreeSet::new(),
            // A dropped lease reads the real clock, which must never seem to be ahead of this one.
            now: Duration::from_secs(1_000_000_000),
        }
    }

    /// Each pool, with its lines, gets the listener of its position.
    fn reload(&mut self, pools: &[(&str, &str)]) {
        let mut text = "dns.hold = '6s'\n".to_owned();
        for (port, (name, keys)) in (8000..).zip(pools) {
            let check = if keys.contains("\ncheck") { "" } else { CHECK };
            text += &format!(
                "[listeners.l{port}]\nprotocol = 'http'\naddress = '127.0.0.1:{port}'\n\
                 pool = '{name}'\n[pools.{name}]\n{keys}\n{check}\n"
            );
        }
        let config = Arc::new(config::parse(&text, Path::new("/evenkeel.toml")).unwrap());
        self.pools.prepare(&config, &self.dns);
        let settings = |(name, config)| {
            (
                name,
                Arc::new(Settings {
                    config,
                    tls: None,
                    login: Default::default(),
                }),
            )
        };
        let settings = config.pools.clone().into_iter().map(settings).collect();
        self.pools.apply(&settings, &self.dns, self.now);
    }

    fn upgrade(&mut self, pools: &[(&str, &str)]) {
        let state = (
            self.pools.save(self.now),
            &self.pools.overrides,
            self.dns.save(),
        );
        let handed = serde_json::to_string(&state).unwrap();
        let (saved, overrides, names) = serde_json::from_str(&handed).unwrap();
        self.pools = Pools::new(Arc::new(EventBus::new(1)), saved, overrides);
        self.dns = Discovery::new(names);
        self.reload(pools);
    }

    /// `web.test` resolves to these hosts.
    fn resolve(&mut self, hosts: &BTreeSet<u8>) {
        let name = ServerAddress::Name("web.test".into(), Some(80));
        let (ips, dns) = (
            hosts.iter().copied().map(ip),
            &self.pools.config.as_ref().unwrap().dns,
        );
        self.dns.feed(&name, ips.collect(), dns, self.now);
        self.pools.follow_dns(&self.dns, self.now);
    }

    /// Lets time pass, and then probes every server.
    fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        for pool in self.pools.by_name().values() {
            for server in pool.probed_servers() {
                let passed = !self.down.contains(&host(&server));
                pool.report(&server, passed, "probed".into(), Duration::ZERO, self.now);
            }
            pool.settle(self.now);
        }
    }

    fn pool(&self, name: &str) -> Arc<Pool> {
        self.pools.find(name).unwrap()
    }

    fn add(&mut self, pool: &str, host: u8) {
        let (pool, name) = (self.pool(pool), format!("{}:80", ip(host)));
        let server = config::Server {
            address: name.parse().unwrap(),
            name,
            weight: 10,
            priority: 0,
            check_port: None,
            drained: false,
        };
        assert!(self.pools.prepare_add(&pool, &server).is_ok());
        self.pools.add(&pool, &server.name, &self.dns, self.now);
    }

    /// The leases that a run of requests gets.
    fn leases(&self, pool: &str) -> impl Iterator<Item = Lease<Bare>> + use<> {
        let (worker, now) = (Local::new(self.pool(pool), 0), self.now);
        (0..24).flat_map(move |client| {
            worker.pick(Ask {
                client: ip(client),
                key: None,
                cookie: None,
                tried: &[],
                lasting: false,
                now,
            })
        })
    }

    fn reached(&self, pool: &str) -> BTreeSet<u8> {
        self.leases(pool).map(|it| host(it.server())).collect()
    }
}
