//! Rules to routes, one subject at a time.

use std::{
    collections::{BTreeSet, HashMap},
    rc::Rc,
};

use super::{
    cells::{Cell, cells},
    condition::Condition,
    list::{Lists, Route, Routes, join_segments, list},
    order::{Choice, NEEDS_PREFIX, Problem, order},
    rank::keep_order,
    test::{Kind, Pattern, Subject, Test},
};
use crate::import::budget::{Budget, at_most};

const MAX_SEARCHES: usize = 6;
/// How many subjects one request's rules may test, which bounds the recursion.
const MAX_DEPTH: usize = 100;

/// One rule. The last one has to be final and unconditional.
pub struct Step {
    pub condition: Condition,
    /// No later step applies.
    pub is_final: bool,
}

/// What the steps that apply to a request come to.
pub trait Decision {
    /// Equal numbers are equal outcomes.
    fn outcome(&mut self, steps: &[usize]) -> usize;
    /// The path prefix that an outcome replaces, with no final slash.
    fn rewritten_prefix(&self, _outcome: usize) -> Option<String> {
        None
    }
}

/// The steps that may still apply, by position, with their tests by position too.
type Rest = Vec<(usize, Condition<usize>)>;

struct Decider<'a> {
    steps: &'a [Step],
    tests: Vec<Rc<Test>>,
    decision: &'a mut dyn Decision,
    budget: &'a Budget,
    known: HashMap<Rest, Routes>,
    cells: HashMap<Vec<usize>, Rc<Vec<Cell>>>,
}

pub fn decide(
    steps: &[Step],
    decision: &mut dyn Decision,
    budget: &Budget,
) -> Result<Vec<Route>, String> {
    let (mut tests, mut positions) = (Vec::new(), HashMap::new());
    let mut number = |test: &Rc<Test>| {
        Condition::Test(*positions.entry(test.clone()).or_insert_with(|| {
            tests.push(test.clone());
            tests.len() - 1
        }))
    };
    let rest = Vec::from_iter(
        steps
            .iter()
            .map(|step| step.condition.map(&mut number))
            .enumerate(),
    );
    let mut decider = Decider {
        steps,
        tests,
        decision,
        budget,
        known: HashMap::new(),
        cells: HashMap::new(),
    };
    let rest = decider.simplify(&rest, |&test| Condition::Test(test));
    Ok(decider.routes(rest, 0)?.to_vec())
}

/// Whether any request meets the condition.
pub fn can_hold(condition: Condition, budget: &Budget) -> Result<bool, String> {
    struct Seen(bool);
    impl Decision for Seen {
        fn outcome(&mut self, steps: &[usize]) -> usize {
            self.0 |= steps == [0];
            0
        }
    }
    let steps = [condition, Condition::Constant(true)].map(|condition| Step {
        condition,
        is_final: true,
    });
    let mut seen = Seen(false);
    decide(&steps, &mut seen, budget).map(|_| seen.0)
}

impl Decider<'_> {
    fn simplify(&self, rest: &Rest, mut change: impl FnMut(&usize) -> Condition<usize>) -> Rest {
        let mut simpler = Vec::new();
        for (step, condition) in rest {
            let condition = condition.map(&mut change);
            let ends = condition.is(true) && self.steps[*step].is_final;
            if !condition.is(false) {
                simpler.push((*step, condition));
            }
            if ends {
                break;
            }
        }
        simpler
    }

    fn routes(&mut self, rest: Rest, depth: usize) -> Result<Routes, String> {
        if let Some(routes) = self.known.get(&rest) {
            return Ok(routes.clone());
        }
        at_most(depth, MAX_DEPTH)?;
        let used = Vec::from_iter(
            rest.iter()
                .flat_map(|(_, condition)| condition.tests())
                .copied(),
        );
        let subjects = || used.iter().map(|&test| &self.tests[test].subject);
        let subject = (subjects().find(|subject| **subject == Subject::Host))
            .or_else(|| subjects().find(|subject| **subject == Subject::Path))
            .or_else(|| subjects().next())
            .cloned();
        let routes = Rc::new(match subject {
            Some(subject) => self.split(rest.clone(), &subject, depth)?,
            None => {
                let steps = Vec::from_iter(rest.iter().map(|(step, _)| *step));
                self.budget.spend(20 * steps.len())?;
                vec![Route {
                    tests: Vec::new(),
                    outcome: self.decision.outcome(&steps),
                }]
            }
        });
        self.known.insert(rest, routes.clone());
        Ok(routes)
    }

    /// The tests of `subject` that are left, in the order of the rules.
    fn tests_of(&self, rest: &Rest, subject: &Subject) -> Vec<usize> {
        let used = rest
            .iter()
            .flat_map(|(_, condition)| condition.tests())
            .copied();
        Vec::from_iter(BTreeSet::from_iter(
            used.filter(|&test| self.tests[test].subject == *subject),
        ))
    }

    fn split(
        &mut self,
        mut rest: Rest,
        subject: &Subject,
        depth: usize,
    ) -> Result<Vec<Route>, String> {
        let (mut lists, mut choices) = (Lists::default(), Vec::new());
        while let Some((test, if_true, if_false)) = self.decisive_test(&rest, subject)? {
            let pattern = self.tests[test].pattern.clone();
            let result = lists.add(self.routes(if_true, depth + 1)?);
            choices.push(Choice {
                pattern,
                result,
                cells: Vec::new(),
                is_pinned: false,
            });
            rest = if_false;
        }
        let decisive = choices.len();
        let (others, fallback) = self.by_cells(&rest, subject, &mut lists, depth)?;
        choices.extend(others);
        // What a decisive test overlaps is unknown, so it shares a made-up cell with all after it.
        self.budget.spend(decisive * choices.len())?;
        for (at, choice) in choices.iter_mut().enumerate() {
            choice
                .cells
                .extend((0..decisive.min(at + 1)).map(|earlier| usize::MAX - earlier));
        }
        if *subject == Subject::Path {
            choices.dedup_by(join_segments);
        }
        if matches!(subject, Subject::Host | Subject::Path) {
            keep_order(subject, &mut choices, self.budget)?;
        }
        if choices
            .iter()
            .any(|choice| choice.is_pinned && choice.pattern.literal().is_none())
        {
            return Err(NEEDS_PREFIX.into());
        }
        let fallback = fallback.map_or(&[][..], |result| &lists.all[result]);
        list(subject, choices, &lists.all, fallback)
    }

    /// Each pattern that searches the value can double the cells. While there are many, this
    /// finds a test after whose match no other test of the subject matters, and the steps that
    /// are left if it matches and if it does not.
    fn decisive_test(
        &self,
        rest: &Rest,
        subject: &Subject,
    ) -> Result<Option<(usize, Rest, Rest)>, String> {
        let own = self.tests_of(rest, subject);
        let searches = |test: &&usize| {
            matches!(
                self.tests[**test].pattern,
                Pattern::Regex(_)
                    | Pattern::Text {
                        kind: Kind::Contains,
                        ..
                    }
            )
        };
        if own.iter().filter(searches).count() <= MAX_SEARCHES {
            return Ok(None);
        }
        for test in own {
            self.budget.spend(4 * size(rest))?;
            let given = |value| {
                self.simplify(rest, |&other| {
                    if other == test {
                        Condition::Constant(value)
                    } else {
                        Condition::Test(other)
                    }
                })
            };
            let if_true = given(true);
            if self.tests_of(&if_true, subject).is_empty() {
                return Ok(Some((test, if_true, given(false))));
            }
        }
        Ok(None)
    }

    fn by_cells(
        &mut self,
        rest: &Rest,
        subject: &Subject,
        lists: &mut Lists,
        depth: usize,
    ) -> Result<(Vec<Choice>, Option<usize>), String> {
        let own = self.tests_of(rest, subject);
        let tests = Vec::from_iter(own.iter().map(|&test| self.tests[test].clone()));
        let patterns = Vec::from_iter(tests.iter().map(|test| &test.pattern));
        let cells = match self.cells.get(&own) {
            Some(cells) => cells.clone(),
            None => Rc::new(cells(subject, &patterns, self.budget)?),
        };
        self.cells.insert(own.clone(), cells.clone());
        self.budget.spend(cells.len() * size(rest))?;
        let mut results = Vec::new();
        for cell in cells.iter() {
            let rest = self.simplify(rest, |test| match own.binary_search(test) {
                Ok(at) => Condition::Constant(cell.binary_search(&at).is_ok()),
                Err(_) => Condition::Test(*test),
            });
            let list = self.routes(rest, depth + 1)?;
            self.budget
                .spend(list.iter().map(|route| 1 + 4 * route.tests.len()).sum())?;
            results.push(lists.add(list));
        }
        let rewrites = Vec::from_iter(lists.all.iter().map(|list| {
            match subject {
                Subject::Path => list
                    .iter()
                    .filter_map(|route| self.decision.rewritten_prefix(route.outcome))
                    .collect(),
                _ => Vec::new(),
            }
        }));
        order(
            &Problem {
                subject,
                patterns: &patterns,
                cells: &cells,
                results: &results,
                rewrites: &rewrites,
            },
            self.budget,
        )
    }
}

fn size(rest: &Rest) -> usize {
    rest.iter()
        .map(|(_, condition)| 1 + condition.tests().len())
        .sum()
}
