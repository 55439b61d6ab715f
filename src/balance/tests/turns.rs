//! The round robins, shuffle and failover.

use std::collections::HashMap;

use proptest::prelude::{prop, prop_assert, prop_assert_eq, proptest};

use super::{Fixture, assert_shares, seeded};
use crate::{balance::Cursor, config::Strategy::*};

#[test]
fn light_turns_are_spread_among_heavy_ones() {
    for weights in [[5, 1, 1], [50, 10, 10]] {
        let picks = Fixture::new(WeightedRoundRobin, &weights).picks(14);
        assert_eq!(picks, [0, 1, 0, 0, 0, 2, 0].repeat(2));
    }
}

#[test]
fn round_robin_goes_in_file_order_from_the_workers_own_start() {
    let mut rig = Fixture::new(RoundRobin, &[1, 9, 5]);
    assert_eq!(rig.picks(4), [0, 1, 2, 0]);
    rig.plan = Fixture::new(RoundRobin, &[1, 9, 5]).plan;
    assert_eq!(rig.picks(2), [1, 2], "a reload keeps the place");
    rig.cursor = Cursor::new(1, 4);
    assert_eq!(rig.picks(2), [1, 2]);
}

#[test]
fn a_flapping_server_causes_no_bias() {
    for strategy in [RoundRobin, WeightedRoundRobin, Shuffle, LeastConnections] {
        for between_flaps in 1..=4 {
            let (mut rig, mut other) = (
                Fixture::new(strategy, &[10; 4]),
                Fixture::new(strategy, &[10; 3]).plan,
            );
            let mut counts = [0; 4];
            for _ in 0..8000 / between_flaps {
                for server in rig.picks(between_flaps) {
                    counts[server] += 1;
                }
                std::mem::swap(&mut rig.plan, &mut other);
            }
            assert_shares(&counts[..3], &[1; 3], 0.06);
        }
    }
}

#[test]
fn shuffle_deals_every_order_equally_often() {
    let mut orders = HashMap::new();
    let picks = Fixture::new(Shuffle, &[10; 4]).picks(4 * 12_000);
    for deck in picks.chunks(4) {
        *orders.entry(deck).or_default() += 1;
    }
    assert_eq!(orders.len(), 24);
    assert_shares(&orders.into_values().collect::<Vec<_>>(), &[1; 24], 0.15);
}

#[test]
fn failover_does_not_split_traffic_among_servers_that_started_together() {
    let mut rig = Fixture::new(Failover, &[10; 3]);
    rig.servers
        .each
        .iter_mut()
        .for_each(|server| server.ramp = 0.3);
    assert_eq!(rig.counts(100), [100, 0, 0]);
}

#[test]
fn hash_without_a_key_takes_turns_by_weight() {
    let mut rig = Fixture::new(Hash, &[20, 10]);
    assert_eq!([(); 3].map(|()| rig.pick(None).unwrap()), [0, 1, 0]);
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn a_cycle_is_exact(weights in prop::collection::vec(1..40u32, 1..25)) {
        let due: Vec<_> = weights.iter().map(|&weight| weight as usize).collect();
        for strategy in [WeightedRoundRobin, Shuffle, LeastConnections] {
            let mut rig = Fixture::new(strategy, &weights);
            for _ in 0..2 {
                prop_assert_eq!(&rig.counts(due.iter().sum()), &due);
            }
        }
    }

    #[test]
    fn no_server_strays_two_turns_from_its_due(weights in prop::collection::vec(1..=1000u32, 1..20)) {
        let cycle = f64::from(weights.iter().sum::<u32>());
        let picks = Fixture::new(WeightedRoundRobin, &weights).picks(cycle as usize);
        prop_assert_eq!(picks[0], 0);
        let mut had = vec![0.0; weights.len()];
        for (turn, server) in picks.into_iter().enumerate() {
            let due = (turn as f64 + 0.5) * f64::from(weights[server]) / cycle;
            prop_assert!((had[server] + 0.5 - due).abs() < 2.0);
            had[server] += 1.0;
        }
    }
}
