//! A worker's place in the rotation, and its random number generator.

use fastrand::Rng;

use super::{below, mix};

/// One per worker and priority. It outlives plans.
#[derive(Clone, Debug)]
pub struct Cursor {
    rng: Rng,
    turn: u64,
    /// The length of the cycle that `turn` counts in; zero before the first pick.
    cycle: u64,
    /// Seeds the order of the current shuffled cycle.
    deck: u64,
}

impl Cursor {
    /// Worker `n` starts at turn `n`, so that the first calls do not all meet at one server.
    pub fn new(seed: u64, worker: usize) -> Self {
        let mut rng = Rng::with_seed(mix(seed, worker as u64));
        let deck = rng.u64(..);
        let turn = worker as u64;
        Self {
            rng,
            turn,
            cycle: 0,
            deck,
        }
    }

    pub(super) fn next_turn(&mut self, cycle: u64) -> u64 {
        if self.cycle != cycle {
            // A place means nothing in another cycle. Any fixed rule for the new one would favour
            // some server when another flaps in step with the traffic.
            self.turn = match self.cycle {
                0 => self.turn % cycle,
                _ => self.below(cycle),
            };
            self.cycle = cycle;
        }
        let turn = self.turn;
        self.turn = if turn + 1 < cycle { turn + 1 } else { 0 };
        turn
    }

    /// Each turn of the cycle once, in a new order every time round.
    pub(super) fn next_card(&mut self, cycle: u64) -> u64 {
        if self.cycle != cycle || self.turn == 0 {
            (self.cycle, self.turn, self.deck) = (cycle, 0, self.random());
        }
        // The swap-or-not shuffle finds one element of a permutation without storing it.
        let mut card = self.next_turn(cycle);
        for round in 0..16 {
            let seed = mix(self.deck, round);
            let sum = below(seed, cycle);
            let partner = if sum >= card {
                sum - card
            } else {
                sum + cycle - card
            };
            if mix(seed, card.max(partner)) & 1 == 1 {
                card = partner;
            }
        }
        card
    }

    pub(super) fn random(&mut self) -> u64 {
        self.rng.u64(..)
    }

    pub(super) fn below(&mut self, bound: u64) -> u64 {
        below(self.random(), bound)
    }

    pub(super) fn fraction(&mut self) -> f32 {
        self.rng.f32()
    }

    pub(super) fn chance(&mut self, probability: f32) -> bool {
        probability >= 1.0 || self.fraction() < probability
    }
}
