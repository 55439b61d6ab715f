use fastrand::Rng;

use crate::{config::Weights, route::Splitter};

fn splitter(weights: &[u32]) -> Splitter {
    let named = weights
        .iter()
        .enumerate()
        .map(|(n, weight)| (format!("pool{n}"), *weight));
    Splitter::new(&Weights(named.collect()))
}

fn count(picks: impl Iterator<Item = usize>) -> [u32; 3] {
    let mut counts = [0; 3];
    picks.for_each(|place| counts[place] += 1);
    counts
}

#[test]
fn turns_give_exact_shares_and_spread_them() {
    let splitter = splitter(&[95, 0, 5]);
    let all = splitter.eligible(|_| ());
    for _ in 0..10 {
        assert_eq!(count((0..20).map(|_| splitter.in_turn(all))), [19, 0, 1]);
    }
    assert_eq!(
        [0, 1, 2].map(|place| splitter.share(place, all)),
        [0.95, 0.0, 0.05]
    );
}

#[test]
fn only_the_fittest_pools_with_a_weight_get_anything() {
    let splitter = splitter(&[3, 0, 1]);
    for (fitness, wanted) in [
        ([1, 2, 2], [0, 0, 8]),
        ([1, 2, 0], [8, 0, 0]),
        ([0, 2, 0], [6, 0, 2]),
    ] {
        let among = splitter.eligible(|place| fitness[place]);
        assert_eq!(count((0..8).map(|_| splitter.in_turn(among))), wanted);
        let by_key = count((0..100).map(|key| splitter.by_key(key, among)));
        assert_eq!(by_key.map(|it| it > 0), wanted.map(|it| it > 0));
        assert_eq!(splitter.heaviest(among, |place| place == 1), None);
    }
}

#[test]
fn keys_follow_the_weights_and_move_only_toward_a_raised_one() {
    let random = &mut Rng::with_seed(8);
    for _ in 0..20 {
        let mut weights = [(); 3].map(|()| random.u32(1..100));
        let places = |weights: &[u32]| {
            let splitter = splitter(weights);
            let all = splitter.eligible(|_| ());
            Vec::from_iter((0..4000).map(|key| splitter.by_key(key, all)))
        };
        let (before, total) = (places(&weights), weights.iter().sum::<u32>());
        for (found, weight) in count(before.iter().copied()).into_iter().zip(weights) {
            assert!(
                found.abs_diff(4000 * weight / total) < 140,
                "{found} for {weights:?}"
            );
        }
        let raised = random.usize(..3);
        weights[raised] += random.u32(1..100);
        let mut moves = before.iter().zip(places(&weights));
        assert!(moves.all(|(&from, to)| to == from || to == raised));
    }
}
