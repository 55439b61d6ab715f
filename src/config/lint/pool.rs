//! Servers that cannot be reached, and weights that have no effect.

use std::{collections::HashMap, net::IpAddr};

use crate::config::{
    address::ServerAddress,
    pool::{Pool, Strategy},
    read::walk::Table,
};

pub fn lint(table: Table, pool: &Pool) {
    if !pool.servers.is_empty() && pool.servers.iter().all(|server| server.weight == 0) {
        table.warn_at(
            "servers",
            "every server has weight 0, so the pool refuses all traffic; give one weight = 10",
        );
    }
    if !pool.servers.is_empty() && pool.servers.iter().all(|server| server.drained) {
        table.warn_at(
            "servers",
            "every server is drained, so the pool refuses all traffic; remove one `drained`",
        );
    }
    for (value, server) in table.items("servers").zip(&pool.servers) {
        if let ServerAddress::Ip(IpAddr::V6(ip), _) = server.address
            && ip.is_unicast_link_local()
        {
            let zoned = server.address.to_string().replace(']', "%eth0]");
            value.warn(format_args!(
                "a link-local address cannot be reached without its interface; write it like {zoned:?}"
            ));
        }
    }
    let fix = match pool.strategy {
        Strategy::RoundRobin => "write strategy = \"weighted_round_robin\", or remove the weights",
        Strategy::Failover => {
            "remove the weights, and order the servers by their place or `priority`"
        }
        _ => return,
    };
    let mut first_weights = HashMap::new();
    let differ = (pool.servers.iter())
        .filter(|server| server.weight != 0 && !matches!(server.address, ServerAddress::Srv(_)))
        .any(|server| {
            *first_weights
                .entry(server.priority)
                .or_insert(server.weight)
                != server.weight
        });
    if differ {
        let name = pool.strategy.name();
        table.warn_at(
            "strategy",
            format_args!("{name} ignores the servers' weights; {fix}"),
        );
    }
}
