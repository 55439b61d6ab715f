//! Servers that stay in use although they are no longer listed.

use super::*;
use crate::breaker::Mode;

fn listed(rig: &Fixture) -> String {
    let servers = rig.pool.status(rig.now).servers;
    Vec::from_iter(servers.iter().map(|it| &*it.server.name)).join(" ")
}

#[test]
fn one_stays_beside_a_server_that_cannot_take_its_traffic() {
    let mishaps: [fn(&Fixture); 5] = [
        |rig| rig.probe("other", false),
        |rig| rig.drain("other"),
        |rig| rig.edit("other", |edit| edit.weight = Some(0)),
        |rig| rig.lease("other").failed(rig.now),
        |rig| rig.set_circuit("other", Mode::ForcedOpen),
    ];
    for mishap in mishaps {
        let mut rig = Fixture::healthy(&[BREAKER], "old other");
        mishap(&rig);
        rig.list("new other");
        assert_eq!((&*rig.reached(), &*listed(&rig)), ("old", "new other old"));
        rig.prove("new");
        assert_eq!((&*rig.reached(), &*listed(&rig)), ("new", "new other"));
    }
}

#[test]
fn one_goes_only_for_a_server_of_the_same_or_a_better_priority() {
    for (before, after, reached) in [
        ("old other", "new other", "other"),
        ("old other/1", "new other/1", "old"),
        ("old/1 other", "new/1 other", "other"),
        ("old other/1", "other/1", "other"),
        ("old other/1", "other/1 new/2", "other"),
    ] {
        let rig = Fixture::healthy(&[], before);
        rig.list(after);
        assert_eq!(rig.reached(), reached, "{before} to {after}");
    }
}

#[test]
fn one_is_still_probed_and_can_be_drained_or_removed() {
    let rig = Fixture::healthy(&[], "a b c d");
    rig.list("new");
    assert_eq!(rig.pool.probed_servers().len(), 5);
    rig.probe("a", false);
    rig.drain("b");
    let removed = rig.server("c");
    rig.pool.remove_replaced("c", rig.now);
    assert_eq!((&*rig.reached(), &*listed(&rig)), ("d", "new a b d"));
    assert_eq!(removed.cut_at(), Some(rig.now + DRAIN));
    rig.edit("b", |edit| edit.drained = Some(false));
    rig.probe("d", false);
    assert_eq!(rig.reached(), "b");
}

#[test]
fn one_is_not_judged_by_a_check_that_was_written_for_its_successor() {
    for (check, probed) in [("check.path = '/new'", 1), ("check.interval = '9s'", 2)] {
        let rig = Fixture::healthy(&[], "old");
        rig.reload(&[check], "new");
        assert_eq!(rig.pool.probed_servers().len(), probed);
        assert_eq!(rig.reached(), "old");
    }
}

#[test]
fn one_with_its_successors_name_is_listed_once_and_drained_with_it() {
    let (rig, mut moved) = (Fixture::healthy(&[], "a"), specs("a"));
    moved[0].location = Location::new([127, 0, 0, 1].into(), Some(1));
    rig.update(&moved, terms());
    assert_eq!((&*rig.reached(), &*listed(&rig)), ("a", "a"));
    rig.drain("a");
    assert_eq!(rig.reached(), "");
}
