//! Servers that lead back to the listener whose traffic they get.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use crate::config::{
    address::ServerAddress,
    file::Config,
    listener::{Forwarding, Listener},
    pool::Pool,
    protocol::Protocol,
    read::walk::Table,
};

/// The longest chain of listeners that is followed.
const MAX_HOPS: usize = 8;

pub struct Loops<'a> {
    config: &'a Config,
    /// By whether it is UDP, IP address and first port: the last port and the listener.
    sockets: BTreeMap<(bool, IpAddr, u16), (u16, &'a str)>,
    /// Addresses that the file shows to be this host's.
    own: HashSet<IpAddr>,
    /// The listeners that use each pool.
    users: HashMap<&'a str, Vec<&'a str>>,
    /// The listeners that are servers of each listener's own `pool`.
    next: HashMap<&'a str, HashSet<&'a str>>,
}

impl<'a> Loops<'a> {
    pub fn new(config: &'a Config) -> Self {
        let mut loops = Self {
            config,
            sockets: BTreeMap::new(),
            own: config
                .admin
                .address
                .iter()
                .map(|admin| admin.ip())
                .collect(),
            users: HashMap::new(),
            next: HashMap::new(),
        };
        // The kernel forwards a packet once, and a server may have the listener's own port.
        let listeners = config.listeners.iter();
        let listeners = listeners.filter(|(_, listener)| listener.forwarding == Forwarding::Proxy);
        for (name, listener) in listeners.clone() {
            for own in &listener.address {
                let key = (
                    listener.protocol == Protocol::Udp,
                    own.ip,
                    *own.ports.start(),
                );
                loops.sockets.insert(key, (*own.ports.end(), name));
                loops.own.insert(own.ip);
            }
            for pool in listener.pools().collect::<HashSet<_>>() {
                loops.users.entry(pool).or_default().push(name);
            }
        }
        let mut by_pool = HashMap::new();
        for (name, listener) in listeners {
            let Some(pool) = &listener.pool else { continue };
            let is_udp = listener.protocol == Protocol::Udp;
            let next: &HashSet<_> = by_pool.entry((pool, is_udp)).or_insert_with(|| {
                let servers = config.pools[pool].servers.iter();
                servers
                    .filter_map(|server| loops.listener_at(&server.address, is_udp, None))
                    .collect()
            });
            loops.next.insert(name, next.clone());
        }
        loops
    }

    pub fn lint(&self, table: Table, name: &str, pool: &Pool) {
        let users = self.users.get(name).map_or(&[][..], Vec::as_slice);
        let listener = |name: &str| -> &Listener { &self.config.listeners[name] };
        for is_udp in [false, true] {
            let users = users
                .iter()
                .filter(|user| (listener(user).protocol == Protocol::Udp) == is_udp);
            let Some(first) = users.clone().next() else {
                continue;
            };
            let called = listener(first)
                .address
                .first()
                .map(|own| *own.ports.start());
            let users: HashSet<_> = users.copied().collect();
            for (value, server) in table.items("servers").zip(&pool.servers) {
                if let Some(target) = self.listener_at(&server.address, is_udp, called)
                    && self.leads_to(target, &users)
                {
                    value.warn(format_args!(
                        "this is the address of listener `{target}`, whose traffic comes back to \
                         this pool in a loop; write the address that the server itself listens on"
                    ));
                }
            }
        }
    }

    /// `called` is the port that a server with none of its own gets.
    fn listener_at(
        &self,
        server: &ServerAddress,
        is_udp: bool,
        called: Option<u16>,
    ) -> Option<&'a str> {
        let localhost = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        let (ips, port): (&[IpAddr], _) = match server {
            ServerAddress::Ip(ip, port) if ip.is_unspecified() => {
                (&localhost[usize::from(ip.is_ipv6())..][..1], port)
            }
            ServerAddress::Ip(ip, port) => (std::slice::from_ref(ip), port),
            ServerAddress::Name(name, port) if name.trim_end_matches('.') == "localhost" => {
                (&localhost, port)
            }
            _ => return None,
        };
        let port = port.or(called)?;
        let bound = |ip: IpAddr| {
            let mut below = self.sockets.range((is_udp, ip, 0)..=(is_udp, ip, port));
            let (_, &(last, name)) = below.next_back()?;
            (port <= last).then_some(name)
        };
        let mut local = ips
            .iter()
            .filter(|ip| ip.is_loopback() || self.own.contains(ip));
        local.find_map(|&ip| {
            bound(ip).or_else(|| match ip {
                IpAddr::V4(_) => bound(Ipv4Addr::UNSPECIFIED.into()),
                IpAddr::V6(_) => bound(Ipv6Addr::UNSPECIFIED.into()),
            })
        })
    }

    fn leads_to(&self, start: &'a str, goals: &HashSet<&str>) -> bool {
        let mut reached = HashSet::from([start]);
        for _ in 0..MAX_HOPS {
            if reached.iter().any(|name| goals.contains(name)) {
                return true;
            }
            reached = reached
                .iter()
                .filter_map(|name| self.next.get(name))
                .flatten()
                .copied()
                .collect();
        }
        false
    }
}
