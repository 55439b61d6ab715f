use std::{net::IpAddr, path::Path, sync::Arc, time::Duration};

use super::{ClientLimits, ConnectionCounts, RateLimiter, client::SHARDS, rate::SHARD_CAPACITY};
use crate::config::{self, LimitBy, RateLimit};

const HOUR: Duration = Duration::from_secs(3600);
const MOST: usize = SHARDS * SHARD_CAPACITY;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn nth(number: usize) -> IpAddr {
    IpAddr::from((number as u32).to_be_bytes())
}

fn limiter(rate: u32, per: Duration, burst: u32) -> RateLimiter {
    let by = LimitBy::SourceIp;
    RateLimiter::new(RateLimit {
        rate,
        per,
        burst,
        by,
    })
}

#[test]
fn a_burst_passes_and_then_the_rate() {
    let limiter = limiter(10, ms(1000), 3);
    let take = |at| limiter.take(nth(1), None, ms(at));
    assert_eq!([0; 4].map(take), [Ok(()), Ok(()), Ok(()), Err(ms(100))]);
    assert_eq!([99, 100, 100].map(take), [Err(ms(1)), Ok(()), Err(ms(100))]);
    // A long silence earns no more than the burst.
    assert_eq!([60_000; 4].map(take)[2..], [Ok(()), Err(ms(100))]);
}

#[test]
fn a_whole_burst_passes_even_if_its_times_are_out_of_order() {
    let limiter = limiter(10, ms(1000), 3);
    let take = |at| limiter.take(nth(1), None, ms(at));
    assert_eq!(
        [5000, 1000, 4999, 4999].map(take),
        [Ok(()), Ok(()), Ok(()), Err(ms(100))]
    );
}

#[test]
fn it_agrees_with_a_plain_token_bucket_for_each_client() {
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (interval, burst) = (random.u64(1..3000), random.u32(1..6));
        let limiter = limiter(7, ms(7 * interval), burst);
        let full = interval * u64::from(burst);
        let (mut buckets, mut now) = (vec![(full, 0); random.usize(1..800)], 0);
        for _ in 0..3000 {
            now += random.u64(0..=seed);
            let client = random.usize(..buckets.len());
            let (level, then) = buckets[client];
            let level = full.min(level + now - then);
            let left = level.checked_sub(interval);
            buckets[client] = (left.unwrap_or(level), now);
            let wanted = left.map(drop).ok_or_else(|| ms(interval - level));
            assert_eq!(limiter.take(nth(client), None, ms(now)), wanted, "{seed}");
        }
    }
}

#[test]
fn extreme_values_do_not_overflow() {
    let year = 365 * 24 * HOUR;
    for limiter in [limiter(1, year, u32::MAX), limiter(u32::MAX, ms(1), 100)] {
        assert!((0..100).all(|_| limiter.take(nth(1), None, 50 * year).is_ok()));
    }
}

#[test]
fn a_client_is_an_address_a_64_or_a_text() {
    let limiter = limiter(1, HOUR, 1);
    let is_new = |address, text| limiter.take(ip(address), text, ms(0)).is_ok();
    assert!(is_new("fd00:0:0:1::1", None) && is_new("fd00:0:0:2::1", None));
    assert!(!is_new("fd00:0:0:1:ffff::2", None));
    assert!(is_new("::ffff:10.0.0.1", None) && is_new("::ffff:10.0.0.2", None));
    assert!(!is_new("10.0.0.1", None));
    assert!(is_new("10.0.0.1", Some(b"10.0.0.1")));
    assert!(!is_new("10.0.0.3", Some(b"10.0.0.1")));
}

#[test]
fn a_flood_neither_grows_the_table_past_its_bound_nor_frees_a_limited_client() {
    // With a burst of 1 the flood's clients are all at the limit too, so none can be forgotten.
    for (burst, has_room) in [(2, true), (1, false)] {
        let limiter = limiter(1, HOUR, burst);
        let passes = |client, at| limiter.take(client, None, at).is_ok();
        let limited = ip("fd00::1");
        assert!((0..burst).all(|_| passes(limited, ms(0))));
        assert!((0..MOST + 50_000).all(|number| passes(nth(number), ms(1))));
        assert!(!passes(limited, ms(2)));
        // A bucket of the map takes 17 bytes, and 7 in 8 can be used.
        assert!(limiter.capacity() <= MOST && MOST / 7 * 8 * 17 < 40_000_000);
        assert_eq!(limiter.uncounted() == 0, has_room);

        assert!((0..2000).all(|number| passes(nth(number), 3 * HOUR)));
        assert!(limiter.capacity() < 10_000, "the memory is given back");
    }
}

#[test]
fn the_latest_refused_addresses_are_listed() {
    let limiter = limiter(1, HOUR, 1);
    for client in (0..30).chain(0..30).chain([25]) {
        let _ = limiter.take(nth(client), None, ms(5));
    }
    let record = limiter.refusals.read();
    let listed = Vec::from_iter(record.clients.iter().map(|it| (it.address, it.count)));
    assert_eq!((record.total, listed.len()), (31, 10));
    assert_eq!(listed[..2], [(nth(25), 2), (nth(29), 1)]);
}

#[test]
fn a_connection_counts_until_its_permit_is_dropped() {
    let counts = Arc::new(ConnectionCounts::default());
    let enter = |address| counts.enter(ip(address), 2, ms(0));
    let mut open = vec![enter("fd00::1").unwrap(), enter("fd00::2").unwrap()];
    assert!(enter("fd00::3").is_none() && enter("fd01::3").is_some());
    open.pop();
    assert!(enter("fd00::3").is_some());
    assert_eq!(counts.refusals.read().total, 1);
}

#[test]
fn a_reload_keeps_the_counts_of_the_limits_that_it_leaves_alone() {
    let load = |routes: &[(&str, u32)], old: Option<&ClientLimits>| {
        let mut text = "pools.p.servers = []\n[listeners.l]\nprotocol = 'http'\n\
                        address = '127.0.0.1:80'\n"
            .to_owned();
        for (path, rate) in routes {
            text += &format!(
                "[[listeners.l.routes]]\npath = '{path}'\npool = 'p'\n\
                 rate_limit = {{ rate = {rate}, burst = 1 }}\n"
            );
        }
        let config = config::parse(&text, Path::new("/lb.toml")).unwrap();
        ClientLimits::new(&config.listeners["l"], old)
    };
    let passes = |limits: &ClientLimits| {
        let all = limits.rate_limiters();
        Vec::from_iter(all.map(|(_, limiter)| limiter.take(nth(1), None, ms(0)).is_ok()))
    };
    let old = load(&[("/a", 1), ("/b", 1)], None);
    assert_eq!(passes(&old), [true, true]);
    let new = load(&[("/new", 1), ("/b", 2), ("/a", 1)], Some(&old));
    assert_eq!(passes(&new), [true, true, false]);
}
