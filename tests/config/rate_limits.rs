//! What `validate` says of a `rate_limit`.

use super::command::{assert_clean, assert_refused, file, validate};

const BY_KEY: &str = "rate_limit = { rate = 1, by = 'header:X-Key' }";
const BY_ADDRESS: &str = "rate_limit.rate = 9";

#[test]
fn a_limit_that_a_client_can_avoid_draws_a_warning() {
    let both = |listener, route| {
        let keys = format!("{listener}\nroutes = [{{ pool = 'p', {route} }}]");
        file("http", &keys, "")
    };
    for (text, key) in [
        (file("http", BY_KEY, ""), "l.rate_limit.by"),
        (both("", BY_KEY), "routes[0].rate_limit.by"),
        (both(BY_KEY, BY_ADDRESS), "l.rate_limit.by"),
    ] {
        assert_refused(&validate(text, &["--strict"]), &[key, "can avoid"]);
    }
    assert_clean(&both(BY_ADDRESS, BY_KEY));
    // With no pool of the listener's own, no request gets past the route's limit.
    assert_clean(&both(BY_KEY, BY_ADDRESS).replacen("pool = 'p'\n", "", 1));
}

#[test]
fn a_limit_that_cannot_work_is_refused() {
    for (protocol, keys, cause) in [
        ("tcp", BY_KEY, "sees no headers"),
        (
            "tcp",
            "forwarding = 'kernel'\nrate_limit.rate = 1",
            "kernel forwarding",
        ),
        (
            "http",
            "rate_limit = 100",
            "write rate_limit = { rate = 100",
        ),
        ("http", "rate_limit.per = '1s'", "`rate` is missing"),
        ("http", "rate_limit.rate = 0", "out of range"),
        (
            "http",
            "rate_limit = { rate = 1, by = 'path' }",
            "cookie:NAME",
        ),
    ] {
        assert_refused(&validate(file(protocol, keys, ""), &[]), &[cause]);
    }
}
