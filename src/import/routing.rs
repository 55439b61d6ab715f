//! Turns rules, of which the first that matches wins, into routes, which are ranked.
//!
//! A route has at most one test of each subject, and no negation. So `decide` takes one subject
//! at a time, host and path first as the router does. `cells` splits that subject's values into
//! the classes that the tests tell apart, and the rules are simplified for each class. `order`
//! then finds a short list of tests that gives each class its result: "not A" is whatever comes
//! after A. Where two tests must both hold, `intersect` joins them into one expression.

mod cells;
mod condition;
mod decide;
mod intersect;
mod list;
mod order;
mod rank;
mod test;

pub use self::{
    condition::Condition,
    decide::{Decision, Step, can_hold, decide},
    list::Route,
    order::is_plain_path,
    test::{Kind, Pattern, Subject, Test, escape, parse_regex},
};
