//! Listeners that serve nobody, or fewer clients than it seems.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::config::{
    listener::Listener,
    read::walk::{Table, Value},
};

pub fn lint(table: Table, listener: &Listener) {
    if listener.pools().next().is_none() && listener.routes.is_empty() {
        let outcome = match listener.protocol.is_http() {
            true => "every request gets 404",
            false => "all its traffic is dropped",
        };
        let pools = table.root().raw().get("pools");
        let pools = pools.and_then(|pools| pools.get_ref().as_table());
        let pool = pools.and_then(|pools| pools.keys().next());
        table.warn(format_args!(
            "the listener has no pool and no routes, so {outcome}; add pool = {:?}",
            pool.map_or("NAME", |name| name.get_ref())
        ));
    }
    for key in ["allow", "deny", "trusted_proxies", "accept_proxy_protocol"] {
        table.items(key).for_each(network);
    }
    let routes = table.items("routes").filter_map(Value::table);
    (routes.flat_map(|route| route.items("source"))).for_each(network);
    access(table, listener);
}

fn network(value: Value) {
    if let Some(net) = value.read::<IpNet>()
        && net.addr().is_unspecified()
        && net.prefix_len() == net.max_prefix_len()
    {
        value.warn(format_args!(
            "this is one address, which no client has; write \"{}/0\" for every client",
            net.addr()
        ));
    }
}

fn access(table: Table, listener: &Listener) {
    let mut denied = IpNet::aggregate(&listener.deny);
    denied.sort_unstable();
    let is_denied = |net: &IpNet| {
        let after = denied.partition_point(|denied| denied.network() <= net.network());
        denied[..after]
            .last()
            .is_some_and(|denied| denied.contains(net))
    };
    // A PROXY header can name a client of either family.
    let can_call = |ip: IpAddr| {
        !listener.accept_proxy_protocol.is_empty()
            || listener
                .address
                .iter()
                .any(|own| own.ip.is_ipv4() == ip.is_ipv4())
    };
    let Some(allow) = &listener.allow else {
        let everyone = [IpAddr::from([0u8; 4]), IpAddr::from([0u8; 16])];
        let callers = everyone.into_iter().filter(|&ip| can_call(ip));
        if callers
            .flat_map(|ip| IpNet::new(ip, 0))
            .all(|net| is_denied(&net))
        {
            table.warn_at(
                "deny",
                "this refuses every client; to serve only some, write allow = [\"10.0.0.0/8\"] in \
                 its place",
            );
        }
        return;
    };
    let mut possible = allow.iter().filter(|net| can_call(net.addr())).peekable();
    if possible.peek().is_none() {
        table.warn_at(
            "allow",
            "no client that can reach the listener's addresses is in this list, so everyone is \
             refused; add the clients' networks, or remove the key",
        );
    } else if possible.all(is_denied) {
        table.warn_at(
            "deny",
            "`deny` wins over `allow`, so this refuses every client; remove `deny`, since `allow` \
             already refuses all others",
        );
    } else {
        for (value, net) in table
            .items("allow")
            .zip(allow)
            .filter(|(_, net)| is_denied(net))
        {
            value.warn(format_args!(
                "`deny` wins over `allow` and covers all of {net}, so these clients are refused; \
                 remove the entry of `deny` that covers them"
            ));
        }
    }
}
