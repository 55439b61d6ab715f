//! Consistent hashing.

use proptest::prelude::{any, prop, prop_assert_eq, proptest};

use super::{Fixture, assert_shares, seeded};
use crate::{
    balance::{ip_key, key, mix},
    config::Strategy::Hash,
};

/// The server numbers for the keys from 0 up.
fn mapping(servers: impl Iterator<Item = usize>, keys: usize) -> Vec<usize> {
    let numbers: Vec<_> = servers.collect();
    let mut rig = Fixture::numbered(Hash, numbers.iter().map(|&n| (n, 10)));
    rig.picks(keys).into_iter().map(|i| numbers[i]).collect()
}

#[test]
fn only_the_keys_of_a_server_that_leaves_move_and_they_spread_evenly() {
    let before = mapping(0..10, 60_000);
    let after = mapping((0..10).filter(|&n| n != 3), 60_000);
    let mut heirs = [0; 10];
    for (&before, &after) in before.iter().zip(&after) {
        assert!(before == after || before == 3);
        heirs[after] += usize::from(before == 3);
    }
    assert_shares(&heirs, &[1, 1, 1, 0, 1, 1, 1, 1, 1, 1], 0.12);

    let mut rig = Fixture::new(Hash, &[10; 10]);
    rig.servers.each[3].admits = false;
    assert_eq!(
        rig.picks(10_000),
        after[..10_000],
        "refusing is the same as leaving"
    );
}

#[test]
fn growth_moves_keys_only_to_the_new_servers() {
    let sizes = [1, 2, 9, 64, 65, 1000, 1025, 20_000];
    let mappings = sizes.map(|size| mapping(0..size, 2000));
    for (pair, size) in mappings.windows(2).zip(sizes) {
        assert!(
            pair[0]
                .iter()
                .zip(&pair[1])
                .all(|(&old, &new)| old == new || new >= size)
        );
    }
}

#[test]
fn shares_are_even() {
    assert_shares(
        &Fixture::new(Hash, &[10; 10]).counts(100_000),
        &[1; 10],
        0.04,
    );
    assert_shares(
        &Fixture::new(Hash, &[10; 100]).counts(200_000),
        &[1; 100],
        0.1,
    );
    let weights = [16, 31, 100, 1000];
    assert_shares(
        &Fixture::new(Hash, &weights).counts(100_000),
        &weights,
        0.08,
    );
}

#[test]
fn keys_return_to_a_ramping_server_and_stay() {
    let mut rig = Fixture::new(Hash, &[10; 4]);
    let stages = [0.1, 0.5, 1.0].map(|ramp| {
        rig.servers.each[2].ramp = ramp;
        rig.picks(2000)
    });
    for pair in stages.windows(2) {
        assert_ne!(pair[0], pair[1]);
        assert!(
            pair[0]
                .iter()
                .zip(&pair[1])
                .all(|(&old, &new)| old == new || new == 2)
        );
    }
}

#[test]
fn keys_go_where_they_did_in_earlier_releases() {
    assert_eq!(key(b""), 0x2d06_8005_38d3_94c2);
    let of = |ip: &str| ip_key(ip.parse().unwrap());
    assert_eq!(
        [of("127.0.0.1"), of("::ffff:127.0.0.1")],
        [key(&[127, 0, 0, 1]); 2]
    );
    assert_eq!(of("::1"), key(&1u128.to_be_bytes()));
    assert_eq!(
        Fixture::new(Hash, &[10, 10, 20, 5, 30]).picks(24),
        [
            1, 4, 2, 4, 4, 2, 2, 4, 2, 4, 1, 2, 0, 4, 4, 1, 0, 1, 2, 2, 4, 2, 2, 2
        ]
    );
}

/// A server's score, found with no index: lap after lap until the coin lets the key stop.
fn score(server: usize, weight: u32, client: u64) -> f64 {
    let place = mix(client, 0);
    let position = mix(key(format!("server-{server}").as_bytes()), place % 8) >> 32;
    let stops = |lap: &u64| {
        let coin = mix(client, lap + 1);
        (position ^ coin.rotate_left(32)).wrapping_mul(coin | 1) >> 58 == 0
    };
    let lap = (u64::from(position < place >> 32)..).find(stops).unwrap();
    ((lap << 32) + position - (place >> 32)) as f64 / f64::from(weight)
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn the_index_finds_the_lowest_score_in_any_order_of_listing(
        weights in prop::collection::vec(1..=1000u32, 1..80),
        client in any::<u64>(),
        order in any::<u64>(),
    ) {
        let mut servers: Vec<_> = weights.into_iter().enumerate().collect();
        fastrand::Rng::with_seed(order).shuffle(&mut servers);
        let mut rig = Fixture::numbered(Hash, servers.iter().copied());
        let mut ranked: Vec<_> = servers.iter().map(|&(n, weight)| score(n, weight, client)).zip(0..).collect();
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (_, best) in ranked.into_iter().take(8) {
            prop_assert_eq!(rig.pick(Some(client)), Some(best));
            rig.servers.each[best].admits = false;
        }
    }
}
