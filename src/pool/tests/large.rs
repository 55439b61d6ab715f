//! Pools whose tables are rebuilt a moment after their changes.

use super::*;
use crate::clock;

fn many() -> String {
    (0..=SMALL).map(|n| format!("s{n} ")).collect()
}

fn in_table(rig: &Fixture) -> usize {
    rig.pool.table().tiers[0].servers.len()
}

#[test]
fn many_probes_make_one_table_but_an_operator_waits_for_none() {
    let rig = Fixture::healthy(&[], &many());
    let version = rig.pool.version.load(Relaxed);
    rig.probe("s0 s1 s2", false);
    keep(&rig);
    assert_eq!(rig.pool.version.load(Relaxed), version + 1);
    assert_eq!(in_table(&rig), SMALL - 2);
    rig.drain("s3");
    assert_eq!(in_table(&rig), SMALL - 3);
}

#[test]
fn it_is_unproven_until_its_table_has_a_server() {
    let mut rig = Fixture::detecting(&[], &many());
    rig.wait(1);
    rig.probe("s0", true);
    assert!(rig.pool.is_detecting());
    keep(&rig);
    assert!(!rig.pool.is_detecting());
    assert_eq!(rig.reached(), "s0");
}

#[test]
fn an_open_circuit_is_left_out_until_its_time_or_a_passing_probe() {
    let mut rig = Fixture::healthy(&[BREAKER, "strategy = 'failover'"], &many());
    rig.lease("s0").failed(rig.now);
    rig.lease("s1").failed(rig.now);
    assert_eq!(rig.reached(), "s2");
    keep(&rig);
    assert_eq!(in_table(&rig), SMALL - 1);
    assert_eq!(rig.pool.table().valid_until, rig.now + secs(10));
    rig.probe("s1", true);
    keep(&rig);
    assert_eq!(name(&rig.pick().unwrap()), "s1");
    rig.wait(10);
    keep(&rig);
    assert_eq!(in_table(&rig), SMALL + 1);
}

#[tokio::test]
async fn the_keeper_wakes_for_a_change_and_for_a_circuits_time() {
    let breaker = "breaker = { consecutive_failures = 1, open_duration = '20ms' }";
    let mut rig = Fixture::healthy(&[breaker], &many());
    let mut tables = rig.pool.event_bus.tables.subscribe();
    tokio::spawn(rig.pool.clone().keep_current());
    rig.now = clock::now();
    rig.lease("s0").failed(rig.now);
    rig.probe("s1", false);
    let back_in = |_: &()| {
        let table = rig.pool.table();
        let servers = &table.tiers[0].servers;
        servers.len() == SMALL && &*servers[0].name == "s0"
    };
    let waited = tokio::time::timeout(secs(30), tables.wait_for(back_in)).await;
    assert!(waited.is_ok());
}
