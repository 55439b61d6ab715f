//! The schedule, on a clock that the tests move.

use super::{
    client::parse_retry_after,
    schedule::{Current, DAY, HOUR, Job, MINUTE, Method, Order, State},
};
use crate::tls::Validity;

const START: i64 = 1_800_000_000;
const BOTH: &[Method] = &[Method::TlsAlpn, Method::Http];

fn certificate(from: i64, days: i64) -> Current {
    let until = from + days * DAY;
    Current {
        validity: Validity { from, until },
        id: Some(format!("ca.{from}")),
    }
}

/// The authority's renewal information, at `now`.
fn tell(state: &mut State, current: &Current, window: Option<(i64, i64)>, now: i64, chance: f64) {
    let id = current.id.as_ref().unwrap();
    state.note_renewal_info(id, window, (now, 6 * HOUR), chance);
}

fn order() -> Option<Order> {
    Some(Order {
        url: "https://ca.test/1".into(),
        key: String::new(),
        challenge: None,
    })
}

/// What a new process reads.
fn restarted(state: &State) -> State {
    serde_json::from_value(serde_json::to_value(state).unwrap()).unwrap()
}

#[test]
fn without_renewal_information_it_renews_at_two_thirds() {
    let (mut state, current) = (State::default(), certificate(START, 90));
    assert_eq!(state.job(None, START), Some(Job::Order));
    assert_eq!(state.job(Some(&current), START), Some(Job::AskRenewalInfo));
    let due = START + 60 * DAY;
    tell(&mut state, &current, None, due - HOUR, 0.5);
    assert_eq!(state.job(Some(&current), due - 1), None);
    assert_eq!(state.job(Some(&current), due), Some(Job::Order));
}

#[test]
fn a_window_decides_until_another_replaces_it() {
    let (mut state, current) = (State::default(), certificate(START, 90));
    let day = |number| START + number * DAY;
    for (window, chance, wanted) in [
        (Some((70, 72)), 0.5, 71),
        // Drawing again at each request would favour the window's start.
        (Some((70, 72)), 0.0, 71),
        (None, 0.0, 71),
        (Some((30, 20)), 0.0, 71),
        (Some((100, 200)), 0.0, 81),
        (Some((-2, -1)), 0.5, 0),
    ] {
        let window = window.map(|(start, end)| (day(start), day(end)));
        tell(&mut state, &current, window, START, chance);
        assert_eq!(state.next_order(Some(&current), START), day(wanted));
    }
    let another = certificate(day(1), 90);
    assert_eq!(state.next_order(Some(&another), START), day(61));
}

#[test]
fn only_the_first_failed_challenge_is_followed_by_the_other_at_once() {
    let mut state = State::default();
    for (method, wait) in [(Method::Http, 0), (Method::TlsAlpn, 2 * MINUTE)] {
        state.begin(START, 0.0);
        state.fail(Some(state.method), BOTH, START, 0.0);
        assert_eq!(state.method, method);
        assert_eq!(state.next_order(None, START), START + wait);
    }
    let mut alone = State::default();
    alone.begin(START, 0.0);
    alone.fail(Some(Method::TlsAlpn), &BOTH[..1], START, 0.0);
    assert_eq!(alone.next_order(None, START), START + MINUTE);
}

#[test]
fn no_mix_of_failures_and_crashes_makes_six_attempts_in_an_hour_or_stops_them() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut state, mut now, mut attempts) = (State::default(), START, Vec::new());
        while now < START + 3 * DAY {
            let next = state.next_order(None, now);
            assert!(next <= now + 8 * HOUR, "seed {seed}");
            assert!(next == now || state.job(None, next - 1).is_none());
            now = next;
            attempts.extend((!state.is_resumable()).then_some(now));
            state.begin(now, random.f64());
            if random.bool() {
                state.order = order();
            }
            if random.bool() {
                let failed = random.bool().then_some(state.method);
                state.order = None;
                state.fail(failed, BOTH, now, random.f64());
            }
            state = restarted(&state);
        }
        let is_spread = |six: &[i64]| six[5] - six[0] > HOUR;
        assert!(attempts.windows(6).all(is_spread), "seed {seed}");
    }
}

#[test]
fn a_crash_loop_resumes_an_order_only_a_few_times_and_an_upgrade_always() {
    let mut state = State::default();
    state.begin(START, 0.0);
    state.interrupt();
    assert_eq!(state.attempts, 0);
    let mut starts = 0;
    while state.job(None, START).is_some() && starts < 100 {
        state.begin(START, 0.0);
        (state.order, starts) = (order(), starts + 1);
    }
    assert_eq!((starts, state.attempts), (4, 1));
    state.interrupt();
    assert_eq!(state.job(None, START), Some(Job::Order));
}

#[test]
fn an_authority_that_always_wants_a_renewal_gets_few_orders() {
    let (mut state, mut now, mut orders) = (State::default(), START, 0);
    while now < START + DAY {
        let current = certificate(now, 90);
        state.begin(now, 0.0);
        state.succeed(current.validity, now, 0.0);
        tell(&mut state, &current, Some((0, 1)), now, 0.0);
        (now, orders) = (state.next_order(Some(&current), now), orders + 1);
        assert!(orders <= 12);
    }
}

#[test]
fn retry_after_lengthens_a_wait_and_a_wrong_clock_does_not() {
    for (asked, wanted) in [(1, MINUTE), (DAY, DAY), (i64::MAX, 7 * DAY)] {
        let mut state = State::default();
        state.begin(START, 0.0);
        state.fail(None, BOTH, START, 0.0);
        state.hold(asked, START);
        assert_eq!(restarted(&state).next_order(None, START), START + wanted);
        assert_eq!(state.job(None, START - 365 * DAY), Some(Job::Order));
    }
}

#[test]
fn retry_after_is_a_number_or_a_date() {
    for (text, wanted) in [
        ("120", Some(120)),
        ("99999999999999999999999", Some(7 * DAY)),
        ("Fri, 15 Jan 2027 09:00:00 GMT", Some(HOUR)),
        ("Thu, 01 Jan 1970 00:00:00 GMT", Some(0)),
        ("-1", None),
        ("", None),
    ] {
        assert_eq!(parse_retry_after(text, START), wanted, "{text}");
    }
}
