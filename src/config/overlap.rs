//! Finds addresses that could not all be bound.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
};

use super::{address::ListenAddress, read::walk::Value};

/// One address of one listener.
pub struct Claim<'a> {
    pub listener: &'a str,
    pub is_udp: bool,
    pub address: ListenAddress,
    pub value: Value<'a>,
}

pub fn check(mut claims: Vec<Claim>, admin: Option<SocketAddr>) {
    for claim in claims.iter().filter(|claim| !claim.is_udp) {
        if let Some(admin) = admin
            && claim.address.ports.contains(&admin.port())
            && share_an_ip(claim.address.ip, admin.ip())
        {
            claim.value.fail(format_args!(
                "this overlaps the admin address, {admin}; use another port, or move admin.address"
            ));
        }
    }

    // In order of first port, a claim need only be held against the one that reaches furthest:
    // on its own IP address, on the wildcard, or (`None`) anywhere if it is the wildcard itself.
    claims.sort_by_key(|claim| *claim.address.ports.start());
    let mut furthest: HashMap<_, &Claim> = HashMap::new();
    for claim in &claims {
        let ListenAddress { ip, ports } = &claim.address;
        let slot = |on: Option<IpAddr>| (claim.is_udp, ip.is_ipv4(), on);
        let wildcard = if ip.is_ipv4() {
            IpAddr::from([0u8; 4])
        } else {
            IpAddr::from([0u8; 16])
        };
        let rivals = [slot(Some(wildcard)), slot((*ip != wildcard).then_some(*ip))];
        let mut rivals = rivals.iter().filter_map(|slot| furthest.get(slot));
        if let Some(rival) = rivals.find(|rival| rival.address.ports.end() >= ports.start()) {
            claim.value.fail(format_args!(
                "this overlaps {} of listener `{}`; use another port or IP address",
                rival.address, rival.listener
            ));
        }
        for slot in [slot(Some(*ip)), slot(None)] {
            let best = furthest.entry(slot).or_insert(claim);
            if best.address.ports.end() < ports.end() {
                *best = claim;
            }
        }
    }
}

fn share_an_ip(a: IpAddr, b: IpAddr) -> bool {
    a.is_ipv4() == b.is_ipv4() && (a == b || a.is_unspecified() || b.is_unspecified())
}
