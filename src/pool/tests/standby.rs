//! `failback` and `on_outranked`.

use super::*;

/// Both ways of making `b` and then `c` standbys.
const RANKED: [(&str, &str); 2] = [("", "a b/1 c/2"), ("strategy = 'failover'", "a b c")];

#[test]
fn without_failback_traffic_stays_while_the_standby_is_usable() {
    for (strategy, servers) in RANKED {
        let rig = Fixture::healthy(&[strategy, "failback = false"], servers);
        assert_eq!(rig.reached(), "a");
        rig.probe("a b", false);
        rig.probe("b a", true);
        rig.list(servers);
        let rig = rig.upgraded(rig.pool.settings(), &specs(servers));
        assert_eq!(rig.reached(), "c");
        rig.drain("c");
        rig.edit("c", |edit| edit.drained = Some(false));
        assert_eq!(rig.reached(), "a");
        rig.probe("a", false);
        rig.probe("a", true);
        assert_eq!(rig.reached(), "b");
        rig.reload(&[strategy], servers);
        assert_eq!(rig.reached(), "a");
    }
}

#[test]
fn a_standby_keeps_no_traffic_that_never_moved_to_it() {
    let mut rig = Fixture::healthy(&["failback = false"], "b/1");
    rig.list("a b/1");
    assert_eq!(rig.reached(), "b");
    rig.prove("a");
    assert_eq!(rig.reached(), "a");
}

#[test]
fn an_open_circuit_moves_traffic_for_good_too() {
    let mut rig = Fixture::healthy(&["failback = false", BREAKER], "a b/1");
    rig.lease("a").failed(rig.now);
    keep(&rig);
    rig.wait(10);
    assert_eq!(rig.reached(), "b");
}

#[test]
fn a_standbys_connections_are_closed_when_traffic_moves_back() {
    for (strategy, servers) in RANKED {
        for (key, closes) in [("on_outranked = 'close'", true), ("", false)] {
            let mut rig = Fixture::healthy(&[strategy, key], servers);
            let first = rig.pick().unwrap();
            rig.probe("a", false);
            let standby = rig.pick().unwrap();
            rig.wait(1);
            rig.probe("a", true);
            rig.workers[0].sweep(rig.now);
            assert_eq!([first.is_cut(), standby.is_cut()], [false, closes]);
        }
    }
}

#[test]
fn so_are_those_that_it_got_while_the_pool_failed_open() {
    let mut rig = Fixture::healthy(&["on_outranked = 'close'"], "a peer b/1");
    rig.probe("b peer a", false);
    let [peer, standby] = ["peer", "b"].map(|name| rig.lease(name));
    rig.wait(1);
    rig.probe("a", true);
    rig.workers[0].sweep(rig.now);
    assert_eq!([peer.is_cut(), standby.is_cut()], [false, true]);
}
