//! A route's `split`.

use super::{
    hash_key::HashKey,
    name::known_pool,
    print::{Printed, inline, prints},
    read::walk::{Read, Value},
    shape::{
        Shape,
        Shape::{Count, Named},
    },
};

pub(super) const WEIGHTS: Shape = Named(&Count(0, 1_000_000));

/// A set of a split's pools fits in one word.
const MAX_POOLS: usize = u64::BITS as usize;

#[derive(Clone, Debug, PartialEq)]
pub struct Split {
    pub weights: Weights,
    pub key: Option<HashKey>,
}

/// Pools with their weights, in file order.
#[derive(Clone, Debug, PartialEq)]
pub struct Weights(pub Vec<(String, u32)>);

impl Read for Weights {
    fn read(value: Value) -> Option<Self> {
        const EXAMPLE: &str = "write split = { stable = 95, canary = 5 }";
        if !value.raw().is_table() {
            return value.mismatch("a table of pools", EXAMPLE);
        }
        let entries = value.entries();
        let entry =
            |&(name, value): &(&str, Value)| Some((known_pool(name, value)?, value.read()?));
        let weights: Vec<(String, u32)> = entries.iter().filter_map(entry).collect();
        if entries.len() > MAX_POOLS {
            value.fail(format_args!(
                "a split has at most {MAX_POOLS} pools; remove some"
            ));
        } else if weights.len() == entries.len() && weights.iter().all(|pool| pool.1 == 0) {
            value.fail(format_args!("no pool has a weight above 0; {EXAMPLE}"));
        }
        Some(Self(weights))
    }
}

prints! {
    Weights => |weights| {
        let pools = weights.0.iter();
        inline(pools.map(|(name, weight)| (&**name, Printed::Literal(weight.to_string()))))
    };
}
