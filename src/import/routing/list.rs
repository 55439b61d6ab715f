//! Lists of routes, and how one subject's choices join them into a longer list.

use std::{collections::HashMap, rc::Rc};

use super::{
    order::Choice,
    test::{Kind, Pattern, Subject, Test},
};
use crate::import::budget::at_most;

const MAX_ROUTES: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    /// At most one for each subject. A host or path that is no `Regex` keeps its rank.
    pub tests: Vec<Rc<Test>>,
    pub outcome: usize,
}

/// In the order in which they are tried. Together they take every request.
pub type Routes = Rc<Vec<Route>>;

/// Numbers the different lists of routes.
#[derive(Default)]
pub struct Lists {
    pub all: Vec<Routes>,
    numbers: HashMap<Routes, usize>,
}

impl Lists {
    pub fn add(&mut self, list: Routes) -> usize {
        *self.numbers.entry(list.clone()).or_insert_with(|| {
            self.all.push(list);
            self.all.len() - 1
        })
    }
}

/// `/api` and what starts with `/api/` are one `path`.
pub fn join_segments(later: &mut Choice, earlier: &mut Choice) -> bool {
    let path = match (earlier.pattern.literal(), later.pattern.literal()) {
        (Some((Kind::Exact, path)), Some((Kind::Prefix, prefix)))
        | (Some((Kind::Prefix, prefix)), Some((Kind::Exact, path))) => Some(path)
            .filter(|&path| prefix.strip_suffix('/') == Some(path) && !path.ends_with('/')),
        _ => None,
    };
    let Some(path) = path.filter(|_| earlier.result == later.result) else {
        return false;
    };
    earlier.pattern = Pattern::text(Kind::Segments, path);
    earlier.cells.append(&mut later.cells);
    earlier.is_pinned |= later.is_pinned;
    true
}

pub fn list(
    subject: &Subject,
    choices: Vec<Choice>,
    lists: &[Routes],
    fallback: &[Route],
) -> Result<Vec<Route>, String> {
    let last_choices: HashMap<_, _> = (choices.iter().enumerate())
        .flat_map(|(at, choice)| choice.cells.iter().map(move |&cell| (cell, at)))
        .collect();
    let mut routes = Vec::new();
    for (at, choice) in choices.into_iter().enumerate() {
        let mut own = &lists[choice.result][..];
        // What none of its routes takes goes on to the fallback's, except from a host.
        if *subject != Subject::Host && choice.cells.iter().all(|cell| last_choices[cell] == at) {
            own = own.strip_suffix(fallback).unwrap_or(own);
        }
        let test = Rc::new(Test {
            subject: subject.clone(),
            pattern: choice.pattern,
        });
        routes.extend(own.iter().map(|route| Route {
            tests: [std::slice::from_ref(&test), &route.tests].concat(),
            outcome: route.outcome,
        }));
        at_most(routes.len() + fallback.len(), MAX_ROUTES)?;
    }
    routes.extend_from_slice(fallback);
    Ok(routes)
}
