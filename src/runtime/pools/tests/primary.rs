//! Pools with one primary, where the runtime has a part in the rule.

use super::*;
use crate::{
    config::Role,
    pool::{Findings, Notices, Outcome},
};

fn keys(servers: &str) -> String {
    format!(
        "servers = {servers}\ncheck = {{ type = 'redis', role = 'primary', initial = 'first_probe' }}"
    )
}

/// Probes each of a pool's servers. These hosts are primaries, and the others replicas.
fn see(rig: &Fixture, pool: &str, primaries: &[u8]) {
    let pool = rig.pool(pool);
    for server in pool.probed_servers() {
        let is_primary = primaries.contains(&host(&server));
        let outcome = Outcome::Passed(Findings {
            role: Some(if is_primary {
                Role::Primary
            } else {
                Role::Replica
            }),
            ..Findings::default()
        });
        pool.report(&server, outcome, "probed".into(), Duration::ZERO, rig.now);
    }
}

#[test]
fn a_notice_ends_only_its_own_pools_connections_in_an_old_process() {
    let keys = keys("['127.0.0.1:80', '127.0.0.2:80']");
    for (failing, cut) in [
        ("a", [true, false]),
        ("renamed", [false, true]),
        ("added", [false, false]),
    ] {
        let mut old = Fixture::new();
        old.reload(&[("a", &keys), ("b", &keys)]);
        let open = ["a", "b"].map(|pool| {
            see(&old, pool, &[1]);
            old.leases(pool).next().unwrap()
        });
        let (mut new, notices) = (Fixture::new(), Notices::create().unwrap());
        new.pools.saved = old.pools.save(old.now);
        new.pools
            .event_bus
            .to_old_processes
            .get_or_init(|| notices.clone());
        new.reload(&[("a", &keys), ("renamed", &keys), ("added", &keys)]);
        see(&new, failing, &[1]);
        see(&new, failing, &[2]);
        for notice in notices.read(&mut 0) {
            old.pools.heed(&notice, old.now);
        }
        assert_eq!(
            open.map(|it| it.server().cut_at().is_some()),
            cut,
            "{failing}"
        );
    }
}

#[test]
fn a_name_gives_a_pool_with_one_primary_addresses_of_one_family() {
    let (v4, v6) = (ip(1), IpAddr::from(std::net::Ipv6Addr::LOCALHOST));
    for (keys, answer, listed) in [
        (keys("'web.test:80'"), vec![v4, v6], vec![v4]),
        (keys("'web.test:80'"), vec![v6], vec![v6]),
        ("servers = 'web.test:80'".into(), vec![v4, v6], vec![v4, v6]),
    ] {
        let mut rig = Fixture::new();
        rig.reload(&[("p", &keys)]);
        let name = ServerAddress::Name("web.test".into(), Some(80));
        rig.dns.feed(
            &name,
            answer,
            &rig.pools.config.as_ref().unwrap().dns,
            rig.now,
        );
        rig.pools.follow_dns(&rig.dns, rig.now);
        assert_eq!(
            Vec::from_iter(
                rig.pool("p")
                    .servers()
                    .iter()
                    .flat_map(|it| it.location.ip())
            ),
            listed
        );
    }
}

#[test]
fn removing_a_rival_that_has_left_dns_drops_only_its_claim() {
    let mut rig = Fixture::new();
    rig.reload(&[("p", &keys("'web.test:80'"))]);
    rig.resolve(&[1, 2].into());
    see(&rig, "p", &[1, 2]);
    for _ in 0..2 {
        rig.now += Duration::from_secs(10);
        rig.resolve(&[2].into());
    }
    let pool = rig.pool("p");
    assert_eq!((pool.size(), rig.reached("p")), (1, [].into()));
    rig.pools
        .remove(&pool, "web.test@127.0.0.1:80", &rig.dns, rig.now)
        .unwrap();
    assert_eq!(rig.reached("p"), [2].into());
    rig.resolve(&[1, 2].into());
    assert_eq!(pool.size(), 2);
}
