//! The groups of QUIC sockets, which outlive reloads for as long as they have connections.

use std::{
    collections::HashMap,
    io,
    net::SocketAddr,
    sync::{Arc, Weak},
};

use socket2::Socket;

use crate::net::quic::{Group, Key};

/// The sending end of a relay, with the address of the group that holds it.
pub type Relay = (SocketAddr, Key, Arc<Socket>);

#[derive(Default)]
pub struct Groups {
    pub open: HashMap<SocketAddr, Arc<Group>>,
    /// Those that are no longer configured, which the workers keep while connections drain.
    closing: Vec<(SocketAddr, Weak<Group>)>,
}

impl Groups {
    /// Every group whose sockets are still bound.
    pub fn bound(&self) -> HashMap<SocketAddr, Arc<Group>> {
        let closing = self.closing.iter();
        let closing = closing.filter_map(|(address, group)| Some((*address, group.upgrade()?)));
        self.open.clone().into_iter().chain(closing).collect()
    }

    /// A group for each of `wanted`: one of `bound`, or else a new one. That passes packets on to
    /// the groups that it takes them from, here or behind the `inherited` relays.
    pub fn new<'a>(
        wanted: impl Iterator<Item = (SocketAddr, &'a [Arc<Socket>])>,
        mut bound: HashMap<SocketAddr, Arc<Group>>,
        inherited: Vec<Relay>,
    ) -> io::Result<Self> {
        let mut relays = HashMap::<_, HashMap<_, _>>::new();
        let own = bound
            .iter()
            .flat_map(|(address, group)| self::relays(*address, group));
        for (address, key, relay) in own.chain(inherited) {
            relays.entry(address).or_default().insert(key, relay);
        }
        let mut open = HashMap::new();
        for (address, sockets) in wanted {
            let group = match bound.remove(&address) {
                Some(group) => group,
                None => {
                    let mut wildcard = address;
                    wildcard.set_ip(match address {
                        SocketAddr::V4(_) => [0u8; 4].into(),
                        SocketAddr::V6(_) => [0u8; 16].into(),
                    });
                    let taken = [address, wildcard].map(|it| relays.get(&it).cloned());
                    let taken = taken.into_iter().flatten().flatten().collect();
                    Arc::new(Group::new(sockets, address.is_ipv6(), taken)?)
                }
            };
            open.insert(address, group);
        }
        let closing = bound.iter();
        let closing = closing.map(|(address, group)| (*address, Arc::downgrade(group)));
        let closing = closing.collect();
        Ok(Self { open, closing })
    }

    /// What a successor needs to reach this process and those before it.
    pub fn relays(&self) -> impl Iterator<Item = Relay> {
        (self.open.iter()).flat_map(|(address, group)| relays(*address, group))
    }
}

fn relays(address: SocketAddr, group: &Group) -> impl Iterator<Item = Relay> + use<> {
    (group.relays().into_iter()).map(move |(key, relay)| (address, key, relay))
}
