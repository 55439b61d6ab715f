use super::*;

const SECOND: Duration = Duration::from_secs(1);

/// A host that sends six errors, and then one a second.
struct Linux {
    credit: Duration,
    last: Duration,
}

impl Linux {
    fn sends_error(&mut self, now: Duration) -> bool {
        self.credit = (self.credit + (now - self.last)).min(6 * SECOND);
        self.last = now;
        let sends = self.credit >= SECOND;
        self.credit -= SECOND * u32::from(sends);
        sends
    }
}

#[test]
fn a_closed_port_never_looks_open_and_a_quiet_host_always_responds() {
    let mut withheld = 0;
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut history, mut now) = (History::default(), 100 * SECOND);
        let mut host = Linux {
            credit: Duration::ZERO,
            last: Duration::ZERO,
        };
        let longest_gap = random.u64(1..2000);
        for _ in 0..100 {
            now += Duration::from_millis(random.u64(..longest_gap));
            let (port, waits) = (random.u16(..10), random.u8(..8) == 0);
            if waits {
                now = now.max(history.quiet_from());
                assert!(!history.may_have_withheld(port, now), "seed {seed}");
            }
            history.sending(port, now, SECOND, SECOND);
            if host.sends_error(now) {
                history.refused(port, now, SECOND, SECOND);
            } else {
                assert!(
                    !waits && history.may_have_withheld(port, now),
                    "seed {seed}"
                );
                withheld += 1;
            }
        }
    }
    assert!(withheld > 1000);
}

#[test]
fn closed_ports_take_turns_and_removed_ones_are_forgotten() {
    let mut history = History::default();
    for (seconds, port) in (1..).zip([1, 2, 3, 1]) {
        history.refused(port, seconds * SECOND, SECOND, SECOND);
    }
    assert_eq!(
        [1, 2, 3].map(|port| history.is_due_for_retest(port)),
        [false, true, true]
    );
    history.sending(1, 10 * SECOND, SECOND, SECOND);
    assert!(!history.forget(20 * SECOND));
    assert!(history.is_due_for_retest(1) && !history.is_closed(2));
    assert!(history.forget(30 * SECOND));
}

#[test]
fn while_traffic_draws_errors_a_closed_port_needs_a_minute_without_its_own() {
    let mut history = History::default();
    history.refused_traffic(1, SECOND, SECOND);
    assert!(!history.may_have_withheld(1, 3 * SECOND));
    for now in (5..80).step_by(5).map(|seconds| seconds * SECOND) {
        history.refused_traffic(2, now, SECOND);
        let sent = now + 2 * SECOND;
        history.sending(1, sent, SECOND, SECOND);
        assert_eq!(history.may_have_withheld(1, sent), sent < 61 * SECOND);
        assert!(!history.may_have_withheld(3, sent));
    }
}
