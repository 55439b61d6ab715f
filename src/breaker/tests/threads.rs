//! The circuit and the share, compiled a second time on shuttle's locks and atomics, and run under
//! many interleavings.
#![expect(
    clippy::duplicate_mod,
    reason = "the same source is what is under test"
)]

#[path = "../circuit.rs"]
#[expect(dead_code, reason = "not every reading is raced")]
mod circuit;
#[path = "../share.rs"]
mod share;

use std::sync::Arc;

use shuttle::{Runner, scheduler::RandomScheduler, sync, thread};

use super::{F, S, secs};
use crate::{
    breaker::{Change, Mode, Outcome, Permit, Saved, State, machine, window},
    config::Breaker,
};
use {circuit::Circuit, share::Share};

struct Pool {
    cfg: Breaker,
    share: Share,
    circuits: [Circuit; 4],
}

impl Pool {
    fn ask(&self, server: usize, at: u64) -> Option<Permit> {
        self.circuits[server].acquire(&self.cfg, secs(at))
    }

    fn end(&self, server: usize, permit: Permit, outcome: Outcome, at: u64) -> Option<State> {
        let change =
            self.circuits[server].record(&self.cfg, &self.share, permit, outcome, secs(at));
        change.map(|change| change.state)
    }

    fn call(&self, server: usize, outcome: Outcome, at: u64) -> Option<State> {
        self.end(server, self.ask(server, at)?, outcome, at)
    }
}

/// Circuits open for 30 s after `streak` failures, take two trials, and half of them may be out.
fn explore(streak: u32, scenario: fn(&Arc<Pool>)) {
    let mut config = shuttle::Config::new();
    config.failure_persistence = shuttle::FailurePersistence::None;
    Runner::new(RandomScheduler::new_from_seed(1, 1000), config).run(move || {
        let cfg = Breaker {
            consecutive_failures: streak,
            half_open_calls: 2,
            max_open_percent: 50,
            ..Breaker::default()
        };
        let share = Share::default();
        share.set_size(4);
        scenario(&Arc::new(Pool {
            cfg,
            share,
            circuits: Default::default(),
        }));
    });
}

/// Runs four workers at once, and returns what they found.
fn race<T: Send + 'static>(
    pool: &Arc<Pool>,
    work: impl Fn(&Pool, usize) -> Option<T> + Copy + Send + 'static,
) -> Vec<T> {
    let workers = [0, 1, 2, 3].map(|worker| {
        let pool = pool.clone();
        thread::spawn(move || work(&pool, worker))
    });
    workers
        .into_iter()
        .filter_map(|worker| worker.join().unwrap())
        .collect()
}

#[test]
fn no_failure_is_lost_and_an_opening_is_told_once() {
    for streak in [2, 4] {
        explore(streak, |pool| {
            assert_eq!(race(pool, |pool, _| pool.call(0, F, 0)), [State::Open]);
            assert_eq!(
                pool.circuits[0].refuses_until(&pool.cfg, secs(0)),
                Some(secs(30))
            );
        });
    }
}

#[test]
fn a_success_without_the_lock_never_undoes_an_opening() {
    explore(2, |pool| {
        pool.call(0, F, 0);
        let told = race(pool, |pool, worker| pool.call(0, [S, F][worker % 2], 0));
        assert!(told.len() <= 1);
        assert_eq!(pool.circuits[0].is_closed(), told.is_empty());
        assert_eq!(
            pool.circuits[0].reason(&pool.cfg, secs(0)).is_none(),
            told.is_empty()
        );
    });
}

#[test]
fn never_more_trials_than_allowed() {
    explore(1, |pool| {
        pool.call(0, F, 0);
        let trials = race(pool, |pool, _| {
            pool.circuits[0].on_probe_pass(&pool.cfg, secs(1));
            pool.ask(0, 1)
        });
        assert_eq!(trials.len(), 2);
    });
}

#[test]
fn trials_that_are_dropped_never_wedge_a_circuit() {
    explore(1, |pool| {
        pool.call(0, F, 0);
        let mut told = race(pool, |pool, worker| {
            pool.call(0, [S, Outcome::Neutral][worker % 2], 30)
        });
        told.extend([0, 1].into_iter().filter_map(|_| pool.call(0, S, 30)));
        assert_eq!(told, [State::Closed]);
    });
}

#[test]
fn late_failures_never_move_a_recovering_circuit() {
    explore(1, |pool| {
        let late = [0, 1].map(|_| pool.ask(0, 0).unwrap());
        pool.call(0, F, 0);
        let told = race(pool, move |pool, worker| match late.get(worker) {
            Some(&permit) => pool.end(0, permit, F, 30),
            None => pool.call(0, S, 30),
        });
        assert_eq!(told, [State::Closed]);
        assert_eq!(pool.circuits[0].state(&pool.cfg, secs(30)), State::Closed);
    });
}

#[test]
fn a_late_success_never_ends_a_newer_streak() {
    explore(2, |pool| {
        let late = [0, 1, 2].map(|_| pool.ask(0, 0).unwrap());
        race(pool, move |pool, worker| match late.get(worker) {
            Some(&permit) => pool.end(0, permit, S, 0),
            None => {
                pool.circuits[0].set_mode(&pool.share, Mode::Reset);
                pool.call(0, F, 0)
            }
        });
        assert_eq!(pool.call(0, F, 0), Some(State::Open));
    });
}

#[test]
fn the_share_is_never_exceeded_and_never_leaks() {
    explore(1, |pool| {
        assert_eq!(race(pool, |pool, server| pool.call(server, F, 0)).len(), 2);
        race(pool, |pool, worker| {
            let circuit = &pool.circuits[worker];
            circuit.restore(&pool.share, &circuit.save());
            circuit.retire(&pool.share);
            None::<()>
        });
        assert_eq!(race(pool, |pool, server| pool.call(server, F, 0)).len(), 2);
    });
}
