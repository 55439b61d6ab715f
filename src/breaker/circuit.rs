//! A circuit that workers share: the state machine behind a lock, and an atomic word that lets the calls
//! of a closed circuit skip that lock.

use std::{sync::PoisonError, time::Duration};

use super::{
    Change, Mode, Outcome, Permit, Saved, State,
    machine::Machine,
    share::{Place, Share},
    sync::{
        Mutex,
        atomic::{
            AtomicU64,
            Ordering::{AcqRel, Acquire, Release},
        },
    },
    window::Call,
};
use crate::config::{Breaker, HalfOpenRule};

/// In the word: the circuit is open, half-open or forced open.
const OUT: u64 = 1 << 31;
/// In the word: nothing is recorded.
const DISABLED: u64 = 1 << 30;
/// In the word: failures in a row.
const STREAK: u64 = DISABLED - 1;

#[derive(Debug, Default)]
pub struct Circuit {
    /// The generation in the high half, then the flags and the streak. Outside the lock, the only
    /// write is that of a success, which ends the streak of its own generation.
    word: AtomicU64,
    locked: Mutex<Locked>,
}

#[derive(Debug, Default)]
struct Locked {
    machine: Machine,
    place: Option<Place>,
    /// Its server gets no traffic for another reason, so it is no part of the share.
    uncounted: bool,
}

impl Locked {
    /// Takes or gives up a place in the share, whatever the limit is.
    fn hold_place(&mut self, share: &Share) {
        if flags(self.machine.state()) == OUT && !self.uncounted {
            self.place.get_or_insert_with(|| share.force());
        } else {
            self.place = None;
        }
    }
}

fn generation(word: u64) -> u32 {
    (word >> 32) as u32
}

impl Circuit {
    /// Asks to make a call. Each permit must come back through [`record`](Self::record).
    pub fn acquire(&self, cfg: &Breaker, now: Duration) -> Option<Permit> {
        let word = self.word.load(Acquire);
        if word & OUT == 0 {
            let generation = generation(word);
            return Some(Permit {
                generation,
                trial: 0,
            });
        }
        self.at(cfg, now, |machine| machine.admit(cfg, now))
    }

    /// Reports a call. The change may be an earlier one that no one was told of: a reopening
    /// because a trial timed out.
    pub fn record(
        &self,
        cfg: &Breaker,
        share: &Share,
        permit: Permit,
        outcome: Outcome,
        now: Duration,
    ) -> Option<Change> {
        let word = self.word.load(Acquire);
        if word & OUT == 0 {
            if word & DISABLED != 0 || generation(word) != permit.generation {
                return None;
            }
            match outcome {
                Outcome::Neutral => return None,
                Outcome::Cancelled(took) if took <= cfg.slow_call_duration => return None,
                Outcome::Success(_) if cfg.window.is_none() => {
                    self.count_streak(permit, false);
                    return None;
                }
                _ => {}
            }
        }
        let call = match outcome {
            Outcome::Success(took) | Outcome::Failure(took) => Some(Call {
                failed: matches!(outcome, Outcome::Failure(_)),
                slow: took > cfg.slow_call_duration,
            }),
            Outcome::Cancelled(took) => (took > cfg.slow_call_duration).then_some(Call {
                failed: false,
                slow: true,
            }),
            Outcome::Neutral => None,
        };
        let is_cancelled = matches!(outcome, Outcome::Cancelled(_));
        self.change(
            |Locked {
                 machine,
                 place,
                 uncounted,
             }| {
                machine.catch_up(cfg, now);
                match (machine.state(), call) {
                    _ if machine.generation() != permit.generation => {}
                    // This rule ignores speed, so the trial would count as passed.
                    (State::HalfOpen, _)
                        if is_cancelled && cfg.half_open_rule == HalfOpenRule::All =>
                    {
                        machine.end_trial(cfg, permit, None, now)
                    }
                    (State::HalfOpen, _) => machine.end_trial(cfg, permit, call, now),
                    (State::Closed, Some(call)) => {
                        let streak = if is_cancelled {
                            0
                        } else {
                            self.count_streak(permit, call.failed)
                        };
                        machine.count(cfg, call, streak, now, || {
                            if !*uncounted {
                                *place = share.take(cfg.max_open_percent);
                            }
                            *uncounted || place.is_some()
                        });
                    }
                    _ => {}
                }
                machine.take_news()
            },
        )
    }

    /// Whether every call is admitted: the circuit is closed or disabled.
    pub fn is_closed(&self) -> bool {
        self.word.load(Acquire) & OUT == 0
    }

    /// Whether [`acquire`](Self::acquire) would give a permit.
    pub fn would_admit(&self, cfg: &Breaker, now: Duration) -> bool {
        self.is_closed() || self.at(cfg, now, |machine| machine.would_admit(cfg))
    }

    pub fn state(&self, cfg: &Breaker, now: Duration) -> State {
        match self.word.load(Acquire) & (OUT | DISABLED) {
            0 => State::Closed,
            DISABLED => State::Disabled,
            _ => self.at(cfg, now, |machine| machine.state()),
        }
    }

    /// When an open circuit will next admit a trial; `Duration::MAX` while it is forced open.
    pub fn refuses_until(&self, cfg: &Breaker, now: Duration) -> Option<Duration> {
        if self.is_closed() {
            return None;
        }
        self.at(cfg, now, |machine| machine.refuses_until(cfg))
    }

    /// Why the circuit is not closed.
    pub fn reason(&self, cfg: &Breaker, now: Duration) -> Option<String> {
        self.at(cfg, now, |machine| machine.reason())
    }

    /// Like [`record`](Self::record), this may return a reopening that no one was told of.
    pub fn on_probe_pass(&self, cfg: &Breaker, now: Duration) -> Option<Change> {
        if self.is_closed() {
            return None;
        }
        self.at(cfg, now, |machine| {
            machine.probe_passed(cfg);
            machine.take_news()
        })
    }

    /// Any mode forgets the counts and the backoff, even when the state stays the same.
    pub fn set_mode(&self, share: &Share, mode: Mode) -> Option<Change> {
        self.change(|locked| {
            locked.machine.set_mode(mode);
            locked.hold_place(share);
            locked.machine.take_news()
        })
    }

    /// Says whether its server would be usable but for the circuit.
    pub fn set_counted(&self, share: &Share, counted: bool) {
        self.change(|locked| {
            locked.uncounted = !counted;
            locked.hold_place(share);
        });
    }

    /// Closes a circuit that opened by itself, because too many are open.
    pub fn close_excess(&self) -> Option<Change> {
        self.change(|locked| {
            locked.machine.close_excess();
            locked.machine.take_news()
        })
    }

    /// For when the server leaves or the breaker is turned off. The circuit is then as good as new.
    pub fn retire(&self, share: &Share) {
        self.set_mode(share, Mode::Reset);
    }

    pub fn save(&self) -> Saved {
        self.change(|locked| {
            locked
                .machine
                .save((self.word.load(Acquire) & STREAK) as u32)
        })
    }

    pub fn restore(&self, share: &Share, saved: &Saved) {
        self.change(|locked| {
            locked.machine.restore(saved);
            locked.hold_place(share);
            self.publish(
                &locked.machine,
                u64::from(saved.failures_in_a_row).min(STREAK),
            );
        });
    }

    /// Lengthens or ends the streak, unless the circuit has moved on, and returns its length.
    fn count_streak(&self, permit: Permit, failed: bool) -> u32 {
        let mut streak = 0;
        // An error here only means that there was nothing to write.
        let _ = self.word.fetch_update(AcqRel, Acquire, |word| {
            streak = if failed {
                ((word & STREAK) + 1).min(STREAK)
            } else {
                0
            };
            let next = word & !STREAK | streak;
            (generation(word) == permit.generation && next != word).then_some(next)
        });
        streak as u32
    }

    fn at<T>(&self, cfg: &Breaker, now: Duration, step: impl FnOnce(&mut Machine) -> T) -> T {
        self.change(|locked| {
            locked.machine.catch_up(cfg, now);
            step(&mut locked.machine)
        })
    }

    /// Runs a step under the lock, then brings the word and the place in line with the machine.
    fn change<T>(&self, step: impl FnOnce(&mut Locked) -> T) -> T {
        let mut locked = self.locked.lock().unwrap_or_else(PoisonError::into_inner);
        let result = step(&mut locked);
        if locked.machine.generation() != generation(self.word.load(Acquire)) {
            self.publish(&locked.machine, 0);
        }
        if flags(locked.machine.state()) != OUT {
            locked.place = None;
        }
        result
    }

    fn publish(&self, machine: &Machine, streak: u64) {
        let word = u64::from(machine.generation()) << 32 | flags(machine.state()) | streak;
        self.word.store(word, Release);
    }
}

fn flags(state: State) -> u64 {
    match state {
        State::Closed => 0,
        State::Disabled => DISABLED,
        State::Open | State::HalfOpen | State::ForcedOpen => OUT,
    }
}
