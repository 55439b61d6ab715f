//! When a connection says GOAWAY, and when it closes (RFC 9114, 5.2).

use std::time::Duration;

use crate::proxy::listener::FIRST_BYTES;

/// How long requests are still taken after the first GOAWAY, unless the process is stopping.
const NOTICE: Duration = Duration::from_secs(1);

/// The connection as it is now.
#[derive(Clone, Copy, Default)]
pub struct Facts {
    /// Its listener or its socket takes no new clients.
    pub is_leaving: bool,
    pub is_stopping: bool,
    /// It has had no request for too long.
    pub is_idle: bool,
    /// A request is open, or the client has not acknowledged all of a response.
    pub has_work: bool,
    pub round_trip: Duration,
}

#[derive(Debug, PartialEq)]
pub enum Step {
    /// A GOAWAY that asks for no new requests. Those on their way are still served.
    GiveNotice,
    /// A GOAWAY that names the first request that is not.
    Refuse,
    Close,
}

/// Each stage lasts at least until its time.
#[derive(Clone, Copy)]
pub enum Lifetime {
    Open(Duration),
    GivenNotice(Duration),
    Refusing(Duration),
}

impl Lifetime {
    /// Chromium fails the requests that waited for a connection that starts with a GOAWAY.
    pub fn new(now: Duration) -> Self {
        Self::Open(now + FIRST_BYTES)
    }

    pub fn advance(&mut self, facts: Facts, now: Duration) -> Option<Step> {
        // Long enough for a lost packet to be sent again.
        let delivery = || (3 * facts.round_trip + Duration::from_millis(100)).min(NOTICE);
        let (next, step) = match *self {
            Self::Open(until) if now < until && !facts.is_idle => return None,
            Self::Open(_) if facts.is_stopping => {
                (Self::GivenNotice(now + delivery()), Step::GiveNotice)
            }
            Self::Open(_) if facts.is_leaving || facts.is_idle => {
                (Self::GivenNotice(now + NOTICE), Step::GiveNotice)
            }
            Self::GivenNotice(until) if now >= until => {
                (Self::Refusing(now + delivery()), Step::Refuse)
            }
            Self::Refusing(until) if now >= until && (facts.is_idle || !facts.has_work) => {
                (*self, Step::Close)
            }
            _ => return None,
        };
        *self = next;
        Some(step)
    }

    pub fn until(self) -> Duration {
        let (Self::Open(until) | Self::GivenNotice(until) | Self::Refusing(until)) = self;
        until
    }

    pub fn takes_requests(self) -> bool {
        !matches!(self, Self::Refusing(_))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The steps up to the close, each with its time in milliseconds.
    fn steps(facts: impl Fn(u64) -> Facts) -> Vec<(u64, Step)> {
        let (mut lifetime, mut steps) = (Lifetime::new(Duration::ZERO), Vec::new());
        for now in 0..10_000 {
            let step = lifetime.advance(facts(now), Duration::from_millis(now));
            steps.extend(step.map(|step| (now, step)));
            if matches!(steps.last(), Some((_, Step::Close))) {
                break;
            }
        }
        steps
    }

    #[test]
    fn work_holds_off_the_close_and_not_the_goaways() {
        let facts = |now| Facts {
            is_leaving: now >= 500,
            has_work: now < 5000,
            ..Facts::default()
        };
        let expected = [
            (500, Step::GiveNotice),
            (1500, Step::Refuse),
            (5000, Step::Close),
        ];
        assert_eq!(steps(facts), expected);
    }

    #[test]
    fn a_stop_waits_only_for_round_trips() {
        let facts = |now| Facts {
            is_stopping: now >= 1000,
            round_trip: Duration::from_millis(10),
            ..Facts::default()
        };
        let expected = [
            (1000, Step::GiveNotice),
            (1130, Step::Refuse),
            (1260, Step::Close),
        ];
        assert_eq!(steps(facts), expected);
    }

    #[test]
    fn a_new_connection_has_time_for_its_first_requests() {
        for is_stopping in [false, true] {
            let facts = |_| Facts {
                is_leaving: true,
                is_stopping,
                ..Facts::default()
            };
            assert_eq!(steps(facts)[0], (500, Step::GiveNotice));
        }
    }

    #[test]
    fn a_client_that_acknowledges_nothing_is_closed_once_idle() {
        let facts = |now| Facts {
            is_idle: now >= 3000,
            has_work: true,
            round_trip: Duration::from_secs(60),
            ..Facts::default()
        };
        assert_eq!(steps(facts).last(), Some(&(5000, Step::Close)));
    }
}
