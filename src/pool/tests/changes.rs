//! What reloads, DNS, operators and upgrades keep, and what they replace.

use std::iter;

use super::*;
use crate::{breaker::Mode, health::State};

#[test]
fn replaced_servers_serve_until_a_successor_is_judged_and_then_drain() {
    for passed in [true, false] {
        let mut rig = Fixture::healthy(&[], "old sick");
        let old = rig.server("old");
        rig.probe("sick", false);
        rig.list("new");
        rig.list("newer");
        rig.probe("newer", passed);
        assert_eq!((&*rig.reached(), old.cut_at()), ("old", None));
        rig.wait(1);
        assert_eq!(rig.reached(), "newer");
        assert_eq!(old.cut_at(), Some(rig.now + DRAIN));
    }
}

#[test]
fn a_replaced_server_that_returns_has_its_state() {
    let rig = Fixture::healthy(&[], "a");
    let id = rig.server("a").id;
    rig.list("b");
    rig.list("a");
    assert_eq!((rig.server("a").id, &*rig.reached()), (id, "a"));
}

#[test]
fn servers_are_held_only_for_successors_and_never_against_an_operator() {
    let awaiting = Terms {
        awaited: true,
        ..terms()
    };
    let ordered = Terms {
        hold: false,
        ..terms()
    };
    for (servers, terms, reached) in [("", terms(), ""), ("", awaiting, "a"), ("b", ordered, "")] {
        let rig = Fixture::healthy(&[], "a");
        rig.update(&specs(servers), terms);
        assert_eq!(rig.reached(), reached);
    }
}

#[test]
fn another_address_or_host_under_one_name_is_another_server() {
    let changes: [fn(&mut Spec); 3] = [
        |spec| spec.location = Location::new([127, 0, 0, 2].into(), spec.location.port()),
        |spec| spec.location = Location::new([127, 0, 0, 1].into(), Some(81)),
        |spec| spec.host = Some("new.test".into()),
    ];
    for change in changes {
        let (rig, mut specs) = (Fixture::healthy(&[], "a"), specs("a"));
        let old = rig.server("a");
        change(&mut specs[0]);
        rig.update(&specs, terms());
        rig.pool.report(&old, true, "late".into(), secs(0), rig.now);
        let new = rig.status("a");
        assert_eq!((new.health, new.passes), (State::Detecting, 0));
        assert_eq!(new.server.host, specs[0].host);
    }
}

#[test]
fn a_changed_check_keeps_the_health_and_resets_the_counts() {
    let check = |path| format!("check = {{ path = '{path}', initial = 'healthy' }}");
    let rig = Fixture::detecting(&[&check("/")], "a");
    rig.probe("a a", false);
    rig.reload(&[&check("/other")], "a");
    rig.probe("a a", false);
    assert_eq!(rig.status("a").health, State::Healthy);
    rig.reload(&[&check("/other")], "a");
    rig.probe("a", false);
    assert_eq!(rig.status("a").health, State::Unhealthy);
}

#[test]
fn circuits_end_with_the_breaker() {
    let rig = Fixture::healthy(&[BREAKER], "a");
    rig.set_circuit("a", Mode::ForcedOpen);
    rig.reload(&[], "a");
    let (circuit, weight) = (Some(Mode::Reset), Some(1));
    let edit = Edit {
        circuit,
        weight,
        ..Edit::default()
    };
    assert_eq!(rig.pool.edit("a", edit, rig.now), Err(EditError::NoBreaker));
    assert_eq!(rig.status("a").weight, 10);
    rig.reload(&[BREAKER], "a");
    assert_eq!(rig.reached(), "a");
}

#[test]
fn each_change_is_one_event_and_a_repeated_one_is_nothing() {
    let rig = Fixture::healthy(&[], "a");
    let mut events = rig.pool.event_bus.events.subscribe();
    let order = |edit: &mut Edit| (edit.weight, edit.drained) = (Some(3), Some(true));
    rig.edit("a", order);
    let table = rig.pool.table();
    rig.edit("a", order);
    assert!(Arc::ptr_eq(&table, &rig.pool.table()));
    rig.list("");
    rig.list("b");
    let told = iter::from_fn(|| events.try_recv().ok());
    let told = Vec::from_iter(told.map(|event| format!("{} {}", event.kind, event.state)));
    assert_eq!(
        told,
        ["weight 3", "drained true", "server removed", "server added"]
    );
}

#[test]
fn an_upgrade_keeps_sticky_clients_and_an_open_circuits_time() {
    let mut rig = Fixture::healthy(&["sticky.by = 'source_ip'", BREAKER], "a b c");
    rig.lease("c").failed(rig.now);
    let reach = |rig: &Fixture, client| name(&rig.workers[0].pick(rig.ask(client)).unwrap());
    let before = Vec::from_iter((0..20).map(|client| (client, reach(&rig, client))));
    rig.wait(9);
    let mut rig = rig.upgraded(rig.pool.settings(), &specs("a b c"));
    for (client, server) in before.into_iter().rev() {
        assert_eq!(reach(&rig, client), server);
    }
    assert_eq!(rig.status("c").circuit, Some(breaker::State::Open));
    rig.wait(1);
    assert_eq!(rig.status("c").circuit, Some(breaker::State::HalfOpen));
}

#[test]
fn an_upgrade_to_a_quicker_check_shortens_the_detecting_period() {
    let rig = Fixture::detecting(&["check.interval = '1h'"], "a");
    let mut rig = rig.upgraded(settings(&[]), &specs("a"));
    rig.prove("a");
    assert_eq!(rig.reached(), "a");
}

#[test]
fn an_upgrade_may_add_or_remove_the_check() {
    let rig = Fixture::detecting(&[], "a");
    let rig = rig.upgraded(settings(&["check.type = 'none'"]), &specs("a"));
    assert_eq!(rig.status("a").health, State::Disabled);
    let rig = rig.upgraded(settings(&[]), &specs("a"));
    assert_eq!(rig.status("a").health, State::Healthy);
}

#[test]
fn an_operators_weight_yields_to_the_file_but_not_to_dns() {
    for (weight_from_dns, weight) in [(false, 20), (true, 0)] {
        let (rig, mut specs) = (Fixture::healthy(&[], "a"), specs("a"));
        rig.edit("a", |edit| edit.weight = Some(0));
        (specs[0].weight, specs[0].weight_from_dns) = (20, weight_from_dns);
        rig.update(&specs, terms());
        assert_eq!(rig.status("a").weight, weight);
    }
}

#[test]
fn an_address_keeps_operators_changes_under_a_new_name_or_host() {
    let changes: [fn(&mut Spec); 2] = [
        |spec| spec.name = "b".into(),
        |spec| spec.host = Some("new.test".into()),
    ];
    for change in changes {
        let (rig, mut specs) = (Fixture::healthy(&[BREAKER], "a"), specs("a"));
        rig.edit("a", |edit| {
            (edit.weight, edit.drained) = (Some(3), Some(true))
        });
        rig.set_circuit("a", Mode::ForcedOpen);
        change(&mut specs[0]);
        rig.update(&specs, terms());
        let it = rig.status(&specs[0].name);
        assert_eq!((it.weight, it.drained), (3, true));
        assert_eq!(it.circuit, Some(breaker::State::ForcedOpen));
    }
}
