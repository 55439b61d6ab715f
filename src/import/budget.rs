//! Bounds the work of one import, since rules can multiply into routes.

use std::cell::Cell;

/// Enough for thousands of rules, and a few seconds at most.
const STEPS: usize = 20_000_000;
const TOO_COMPLEX: &str = "its rules combine in too many ways";

pub struct Budget(Cell<usize>);

impl Budget {
    pub fn new() -> Self {
        Self(Cell::new(STEPS))
    }

    pub fn spend(&self, steps: usize) -> Result<(), String> {
        let left = self.0.get().checked_sub(steps);
        self.0.set(left.unwrap_or(0));
        left.map(drop).ok_or_else(|| TOO_COMPLEX.into())
    }
}

/// Fails where one list has grown past its own limit.
pub fn at_most(count: usize, limit: usize) -> Result<(), String> {
    match count <= limit {
        true => Ok(()),
        false => Err(TOO_COMPLEX.into()),
    }
}
