//! What a rule does.

use crate::import::document::{Table, Value};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Backend(String),
    /// A route's `respond` or `redirect` key.
    Response(&'static str, Table),
    Close,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    Request,
    Response,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Edit {
    Set(Value),
    /// Joins what an earlier rule has set.
    Add(Value),
    Remove,
    /// A table of `regex` and `with`.
    Replace(Table),
}

#[derive(Clone, Debug)]
pub enum Action {
    Finish(Target),
    Header(Side, String, Edit),
    /// A header for the response that a later step makes.
    OwnResponseHeader(String, Value),
    /// Neither has a final slash.
    Rewrite {
        prefix: String,
        with: String,
    },
    /// A key that both a route and a listener can have.
    Key(&'static str, Value),
    /// Only offers its tests, for the routes to be built from.
    Nothing,
}

impl Target {
    pub fn status(status: u32) -> Self {
        Self::Response("respond", Table::of("status", status))
    }
}
