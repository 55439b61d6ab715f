//! The single-primary rule, clause by clause.

use super::*;
use crate::health::State;

fn cluster(probes: &str) -> Fixture {
    let mut rig = Fixture::empty(with_role(Role::Primary, "first_probe"), START);
    rig.list("a b c");
    rig.see(probes);
    rig
}

fn choose(rig: &Fixture, server: &str) -> Result<(), EditError> {
    let edit = Edit {
        primary: true,
        ..Edit::default()
    };
    rig.pool.edit(server, edit, rig.now)
}

#[test]
fn nobody_is_admitted_until_every_first_probe_has_ended() {
    let mut rig = cluster("a b=r");
    assert_eq!(
        (&*rig.reached(), rig.status("a").health),
        ("", State::Detecting)
    );
    assert!(rig.pool.is_detecting());
    rig.see("c=x");
    assert_eq!((&*rig.reached(), rig.status("a").reason), ("a", None));
}

#[test]
fn a_second_primary_takes_over_at_once_if_a_new_probe_of_the_first_does_not_pass() {
    for (probe, comes_back) in [("a=x", ""), ("a=r", "a")] {
        let mut rig = cluster("a b=r c=r");
        let open = rig.pick().unwrap();
        rig.see("b");
        assert_eq!(rig.reached(), "a");
        assert_eq!(rig.pool.urgent_probes(), [rig.server("a").id]);
        // One that was under way says nothing about the time since.
        rig.pool
            .report(&rig.server("a"), false, "timeout".into(), secs(1), rig.now);
        assert_eq!(rig.reached(), "a");
        rig.see(probe);
        rig.workers[0].sweep(rig.now);
        assert_eq!((&*rig.reached(), open.is_cut()), ("b", true));
        rig.see("b=r a a a");
        assert_eq!(rig.reached(), comes_back);
    }
}

#[test]
fn a_refused_primary_waits_until_its_rival_is_a_replica_or_removed() {
    let ends: [fn(&mut Fixture); 2] = [|rig| rig.see("a=r"), |rig| rig.list("b c")];
    for (probes, reached) in [("a b=r c=r b a", "a"), ("a b c=r", "")] {
        for end in ends {
            let mut rig = cluster(probes);
            let (status, b) = (rig.pool.status(rig.now), rig.status("b"));
            assert_eq!((&*rig.reached(), status.primaries), (reached, Some(2)));
            assert_eq!(b.health, State::Unhealthy);
            assert!(b.reason.unwrap().starts_with("b and a were both"));
            rig.see("a=x b a=x b a=x b");
            let mut rig = rig.upgraded(rig.pool.settings(), &specs("a b c"));
            rig.see("a=x b c=r");
            assert_eq!(rig.reached(), "");
            end(&mut rig);
            rig.pool.withdraw_claims(|name| name == "a", rig.now);
            assert_eq!(rig.reached(), "b");
        }
    }
}

#[test]
fn leaving_dns_withdraws_no_claim() {
    let mut rig = cluster("a b c=r");
    rig.list("b c -a");
    rig.list("b c");
    rig.see("b c=r");
    assert_eq!(rig.reached(), "");
    assert!(rig.pool.has_claim_named("a"));
}

#[test]
fn a_primary_that_has_left_dns_for_good_loses_to_a_new_one() {
    let mut rig = cluster("a b=r c=r");
    rig.list("b c");
    rig.see("b");
    assert_eq!(rig.reached(), "b");
}

#[test]
fn a_stale_primary_stays_out_until_it_is_seen_as_a_replica() {
    let mut rig = cluster("a b=r c=r b a=x a a a");
    assert!(
        rig.status("a")
            .reason
            .unwrap()
            .starts_with("a is a stale primary")
    );
    rig.list("b c");
    rig.pool.withdraw_claims(|name| name == "a", rig.now);
    rig.list("a b c");
    rig.see("b=r a a a");
    assert_eq!(rig.reached(), "");
    rig.see("c");
    assert_eq!(rig.reached(), "c");
    rig.see("a=r c=r a");
    assert_eq!(rig.reached(), "a");
}

#[test]
fn an_operator_chooses_among_primaries_and_the_loser_is_stale() {
    let mut rig = cluster("a b=r c=r b a");
    let open = rig.pick().unwrap();
    rig.wait(1);
    assert_eq!(choose(&rig, "c"), Err(EditError::NotPrimary));
    rig.edit("b", |edit| edit.drained = Some(false));
    assert_eq!(rig.reached(), "a");
    choose(&rig, "b").unwrap();
    rig.workers[0].sweep(rig.now);
    assert_eq!((&*rig.reached(), open.is_cut()), ("b", true));
    rig.see("b=r a");
    assert_eq!(rig.reached(), "");
    choose(&rig, "a").unwrap();
    assert_eq!(rig.reached(), "a");
    assert_eq!(
        choose(&Fixture::healthy(&[], "a"), "a"),
        Err(EditError::NoRole)
    );
}

#[test]
fn a_reload_that_asks_for_a_primary_starts_as_a_process_does() {
    let mut rig = Fixture::healthy(&[], "a b");
    let open = ["a", "b"].map(|name| rig.lease(name));
    let settings = with_role(Role::Primary, "detecting");
    rig.pool.update(
        settings,
        &specs("a b"),
        terms(),
        &KnownHealth::default(),
        rig.now,
    );
    assert_eq!((&*rig.reached(), rig.pool.urgent_probes().len()), ("", 2));
    rig.see("a b=r");
    rig.workers[0].sweep(rig.now);
    assert_eq!(
        (&*rig.reached(), open.each_ref().map(Lease::is_cut)),
        ("a", [false, true])
    );
}

#[test]
fn a_process_that_is_handing_over_makes_no_takeover() {
    let mut rig = cluster("a b=r c=r");
    rig.pool.freeze_primary(true, rig.now);
    rig.see("b a=x a=r");
    assert_eq!(rig.reached(), "");
    rig.pool.freeze_primary(false, rig.now);
    assert_eq!(rig.reached(), "b");
}

#[test]
fn a_primary_whose_query_fails_is_unhealthy_but_keeps_its_place() {
    let mut rig = cluster("a b=r c=r a=q a=q a=q b a=q b");
    assert_eq!(rig.reached(), "");
    assert_eq!(rig.status("a").reason.unwrap(), "no row");
    assert!(
        rig.status("b")
            .reason
            .unwrap()
            .starts_with("b and a were both")
    );
    rig.see("a a a");
    assert_eq!(rig.reached(), "a");
}

#[test]
fn being_chosen_does_not_make_a_failing_primary_healthy() {
    assert_eq!(cluster("a=q b=r c=r").reached(), "");
    assert_eq!(cluster("a b=r c=r b=q a=r").reached(), "");
}

#[test]
fn after_an_outage_the_first_primary_to_answer_waits_for_new_probes_of_the_failed() {
    for (probe, reached) in [("b", ""), ("b=r", "a"), ("b=x", "a")] {
        let mut rig = cluster("a=x b=x c=r a");
        assert_eq!(rig.pool.urgent_probes(), [rig.server("b").id]);
        // This one began during the outage.
        rig.pool
            .report(&rig.server("b"), false, "timeout".into(), secs(1), rig.now);
        assert_eq!(rig.reached(), "");
        rig.see(probe);
        assert_eq!(rig.reached(), reached);
    }
}

#[test]
fn with_no_primary_a_new_check_or_password_has_every_server_probed_before_the_choice() {
    let new_password = Arc::new(Settings {
        config: with_role(Role::Primary, "first_probe").config.clone(),
        tls: None,
        login: Login {
            password: Some(b"right".to_vec()),
            tls: None,
        },
    });
    for settings in [new_password, with_role(Role::Primary, "detecting")] {
        for (probes, urgent, reached) in [("a=x b=r c=r", 3, ""), ("a b=r c=r", 0, "a")] {
            let (mut rig, known) = (cluster(probes), KnownHealth::default());
            rig.pool
                .update(settings.clone(), &specs("a b c"), terms(), &known, rig.now);
            assert_eq!(rig.pool.urgent_probes().len(), urgent);
            rig.see("a c=r b");
            assert_eq!(rig.reached(), reached);
        }
    }
}

#[test]
fn an_operator_cannot_choose_a_server_whose_latest_probe_failed() {
    for probes in ["b a b=x", "b a b=q"] {
        let mut rig = cluster("a b=r c=r");
        rig.see(probes);
        assert_eq!(choose(&rig, "b"), Err(EditError::NotPrimary));
        assert_eq!(rig.reached(), "a");
    }
}
