//! Any history of probes, edits, reloads and upgrades, beside the rules written out plainly.

use std::mem;

use proptest::{
    prelude::{Just, Strategy, any, prop, prop_assert_eq, prop_oneof, proptest},
    test_runner::{Config, RngSeed},
};

use super::*;
use crate::breaker::Mode;

const NAMES: [&str; 4] = ["a", "b", "c", "d"];

#[derive(Clone, Debug)]
enum Step {
    /// For each name, its weight and priority if it is listed; and whether by an upgrade.
    List([Option<(u32, u32)>; 4], bool),
    Probe(usize, bool),
    Drain(usize, bool),
    Weight(usize, u32),
    Force(usize, bool),
    Wait,
}

fn step() -> impl Strategy<Value = Step> {
    let listing = prop::array::uniform4(prop::option::weighted(0.6, (0..3u32, 0..2u32)));
    prop_oneof![
        2 => (listing, any::<bool>()).prop_map(|(all, upgrade)| Step::List(all, upgrade)),
        8 => (0..4usize, any::<bool>()).prop_map(|(n, passed)| Step::Probe(n, passed)),
        1 => (0..4usize, any::<bool>()).prop_map(|(n, on)| Step::Drain(n, on)),
        1 => (0..4usize, 0..3u32).prop_map(|(n, weight)| Step::Weight(n, weight)),
        1 => (0..4usize, any::<bool>()).prop_map(|(n, on)| Step::Force(n, on)),
        3 => Just(Step::Wait),
    ]
}

#[derive(Clone, Default)]
struct Plain {
    name: &'static str,
    given: u32,
    weight: u32,
    priority: u32,
    drained: bool,
    forced_open: bool,
    period_over: bool,
    passed: Option<bool>,
}

impl Plain {
    fn wanted(&self) -> bool {
        !self.drained && self.weight > 0
    }

    fn eligible(&self) -> bool {
        self.wanted() && self.period_over && self.passed.is_some()
    }
}

#[derive(Default)]
struct Model {
    listed: Vec<Plain>,
    replaced: Vec<Plain>,
}

impl Model {
    fn list(&mut self, specs: &[Spec]) {
        let was_listed = Vec::from_iter(self.listed.iter().map(|it| it.name));
        self.replaced.append(&mut mem::take(&mut self.listed));
        for spec in specs {
            let name = NAMES.into_iter().find(|&name| name == &*spec.name).unwrap();
            let known = self.replaced.extract_if(.., |it| it.name == name).next();
            let mut it = known.unwrap_or(Plain {
                name,
                ..Plain::default()
            });
            if it.given != spec.weight {
                (it.given, it.weight) = (spec.weight, spec.weight);
            }
            it.priority = spec.priority;
            self.listed.push(it);
        }
        self.replaced
            .retain(|it| it.eligible() || !was_listed.contains(&it.name));
    }

    fn reached(&mut self, fail_open: bool) -> String {
        let best = |wanted: fn(&&Plain) -> bool| {
            self.listed
                .iter()
                .filter(wanted)
                .map(|it| it.priority)
                .min()
        };
        let ready = best(|it| it.eligible() && it.passed == Some(true) && !it.forced_open);
        let detecting = best(|it| !it.period_over || it.passed.is_none());
        let ready = ready.unwrap_or(u32::MAX);
        let awaited = detecting.is_some_and(|detecting| detecting <= ready);
        self.replaced.retain(|it| awaited && it.priority < ready);
        let all = self.listed.iter().chain(&self.replaced);
        let mut left = Vec::from_iter(all.filter(|it| it.eligible()));
        let failing_open = fail_open && left.iter().all(|it| it.passed == Some(false));
        left.retain(|it| (failing_open || it.passed == Some(true)) && !it.forced_open);
        let best = left.iter().map(|it| it.priority).min();
        left.retain(|it| failing_open || Some(it.priority) == best);
        left.sort_by_key(|it| it.name);
        Vec::from_iter(left.iter().map(|it| it.name)).join(" ")
    }
}

fn take(step: Step, rig: &mut Fixture, model: &mut Model) -> Option<()> {
    fn find(model: &mut Model, n: usize) -> Option<&mut Plain> {
        let mut all = model.listed.iter_mut().chain(&mut model.replaced);
        all.find(|it| it.name == NAMES[n])
    }
    match step {
        Step::List(all, upgrade) => {
            let spec = |(spec, listing): (Spec, Option<_>)| {
                listing.map(|(weight, priority)| Spec {
                    weight,
                    priority,
                    ..spec
                })
            };
            let specs = Vec::from_iter(specs("a b c d").into_iter().zip(all).filter_map(spec));
            model.list(&specs);
            match upgrade {
                true => *rig = rig.upgraded(rig.pool.settings(), &specs),
                false => rig.update(&specs, terms()),
            }
        }
        Step::Probe(n, passed) => {
            find(model, n)?.passed = Some(passed);
            rig.probe(NAMES[n], passed);
        }
        Step::Drain(n, on) => {
            find(model, n)?.drained = on;
            rig.edit(NAMES[n], |edit| edit.drained = Some(on));
        }
        Step::Weight(n, weight) => {
            find(model, n)?.weight = weight;
            rig.edit(NAMES[n], |edit| edit.weight = Some(weight));
        }
        Step::Force(n, on) => {
            find(model, n)?.forced_open = on;
            rig.set_circuit(NAMES[n], if on { Mode::ForcedOpen } else { Mode::Reset });
        }
        Step::Wait => {
            model.listed.iter_mut().for_each(|it| it.period_over = true);
            rig.wait(1);
        }
    }
    Some(())
}

proptest! {
    #![proptest_config(Config {
        cases: 100,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn traffic_goes_where_the_rules_say(
        steps in prop::collection::vec(step(), 30..60),
        fail_open: bool,
        strategy in prop::sample::select(&["weighted_round_robin", "round_robin", "shuffle"][..]),
    ) {
        let keys = format!("fail_open = {fail_open}\nstrategy = '{strategy}'");
        let (mut rig, mut model) = (Fixture::detecting(&[&keys, BREAKER], ""), Model::default());
        for step in steps {
            take(step, &mut rig, &mut model);
            prop_assert_eq!(rig.reached(), model.reached(fail_open));
        }
    }
}
