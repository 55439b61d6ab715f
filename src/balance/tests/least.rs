//! Least connections, least latency, and the latency average.

use std::time::Duration;

use proptest::prelude::{any, prop, prop_assert, proptest};

use super::{Fixture, assert_shares, seeded};
use crate::{balance::Latency, config::Strategy::*};

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// The loads after opening connections that never close.
fn fill(rig: &mut Fixture, connections: usize) -> Vec<usize> {
    for _ in 0..connections {
        let server = rig.pick(None).unwrap();
        rig.servers.each[server].load += 1;
    }
    rig.servers
        .each
        .iter()
        .map(|server| server.load as usize)
        .collect()
}

#[test]
fn connections_pile_up_by_weight_and_ramp() {
    let mut rig = Fixture::new(LeastConnections, &[10, 20, 40]);
    rig.servers.each[2].ramp = 0.25;
    assert_eq!(fill(&mut rig, 400), [100, 200, 100]);
}

#[test]
fn sampling_keeps_a_large_pool_level() {
    let loads = fill(&mut Fixture::new(LeastConnections, &[10; 1000]), 20_000);
    assert!(
        loads.iter().all(|load| (17..=22).contains(load)),
        "{loads:?}"
    );
}

#[test]
fn the_turns_of_a_busy_server_go_to_the_others_by_weight() {
    let mut rig = Fixture::new(LeastConnections, &[50, 10, 30]);
    rig.servers.each[0].load = 1;
    assert_shares(&rig.counts(9000), &[0, 1, 3], 0.05);
}

#[test]
fn a_slow_server_gets_traffic_only_when_the_fast_one_is_loaded() {
    let mut rig = Fixture::new(LeastLatency, &[10, 10]);
    (rig.servers.each[0].latency, rig.servers.each[1].latency) = (ms(99), ms(9));
    assert_eq!(rig.counts(200), [0, 200]);
    assert_shares(&fill(&mut rig, 2200), &[1, 10], 0.25);
}

#[test]
fn a_server_that_has_not_answered_yet_is_not_flooded() {
    let mut rig = Fixture::new(LeastLatency, &[10, 10]);
    rig.servers.each[0].latency = ms(500);
    assert_shares(&fill(&mut rig, 200), &[1, 1], 0.15);
}

#[test]
fn latency_jumps_up_eases_down_and_fades() {
    // The second start is just before the stored milliseconds wrap.
    for start in [ms(1000), ms((1 << 32) - 100_000)] {
        let latency = Latency::default();
        let at = |after| (latency.get(start + ms(after)).as_secs_f64() * 1000.0).round();
        assert_eq!(latency.get(start), Duration::ZERO);
        latency.observe(ms(10), start);
        latency.observe(ms(1000), start - ms(1));
        assert_eq!([at(0), at(5000), at(200_000)], [1000.0, 368.0, 0.0]);
        latency.observe(ms(100), start + ms(5000));
        assert_eq!(at(5000), 431.0);
        latency.observe(Duration::MAX, Duration::MAX);
        assert!(latency.get(Duration::MAX) > ms(1 << 40));
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_small_pool_yields_its_least_loaded_willing_server(
        servers in prop::collection::vec((1..=1000u32, 0..50u32), 8..=64),
        refusing in prop::collection::vec(any::<usize>(), 0..8),
    ) {
        let weights: Vec<_> = servers.iter().map(|server| server.0).collect();
        let mut rig = Fixture::new(LeastConnections, &weights);
        for (i, server) in rig.servers.each.iter_mut().enumerate() {
            server.load = servers[i].1;
            server.admits = refusing.iter().all(|n| n % servers.len() != i);
        }
        let (weight, load) = servers[rig.pick(None).unwrap()];
        for (other, &other_weight) in rig.servers.each.iter().zip(&weights) {
            prop_assert!(!other.admits || load * other_weight <= other.load * weight);
        }
    }
}
