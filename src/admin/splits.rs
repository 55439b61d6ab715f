//! Each pool's share of a split.

use serde::Serialize;

use crate::{
    clock,
    config::{Action, Listener},
    route::Splitter,
    runtime::Snapshot,
};

#[derive(Serialize)]
pub struct Share {
    /// The route's index in its listener.
    pub route: usize,
    pub pool: String,
    pub weight: u32,
    /// Of the new traffic, from 0 to 1, given the state of the pools.
    pub share: f64,
}

pub fn shares(snapshot: &Snapshot, listener: &Listener) -> Vec<Share> {
    let (mut shares, now) = (Vec::new(), clock::now());
    for (route, config) in listener.routes.iter().enumerate() {
        let Action::Split(split) = &config.action else {
            continue;
        };
        let (splitter, pools) = (Splitter::new(&split.weights), &split.weights.0);
        let pool = |place: usize| snapshot.pools.get(pools[place].0.as_str());
        let among = splitter.eligible(|place| pool(place).map(|it| it.table().fitness(now)));
        shares.extend(
            pools
                .iter()
                .enumerate()
                .map(|(place, (pool, weight))| Share {
                    route,
                    pool: pool.clone(),
                    weight: *weight,
                    share: splitter.share(place, among),
                }),
        );
    }
    shares
}
