//! Finds addresses that could not all be bound.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
};

use super::{address::ListenAddress, read::walk::Value};

/// One address of one listener.
#[derive(Clone)]
pub struct Claim<'a> {
    pub listener: &'a str,
    pub is_udp: bool,
    /// It takes the same ports over UDP too.
    pub has_http3: bool,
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

    let with_http3 = claims.iter().filter(|claim| claim.has_http3).cloned();
    let over_udp = Vec::from_iter(with_http3.map(|claim| Claim {
        is_udp: true,
        ..claim
    }));
    claims.extend(over_udp);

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
        match rivals.find(|rival| rival.address.ports.end() >= ports.start()) {
            // Their overlap over TCP is reported.
            Some(rival) if claim.is_udp && claim.has_http3 && rival.has_http3 => {}
            Some(rival) => {
                let cause = match claim.is_udp && (claim.has_http3 || rival.has_http3) {
                    true => ", since `http3` takes the port over UDP too",
                    false => "",
                };
                claim.value.fail(format_args!(
                    "this overlaps {} of listener `{}`{cause}; use another port or IP address",
                    rival.address, rival.listener
                ));
            }
            None => {}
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
