//! A frontend's rules, and those of its backends, as one list of conditions and actions.

mod acl;
mod action;
mod fetch;
mod format;
mod headers;
mod limits;
mod list;
mod program;
mod requests;
mod responses;
mod rewrite;
mod scope;
mod site;
mod subjects;
mod translate;

pub use self::{
    acl::needs_host_header,
    action::{Action, Edit, Side, Target},
    headers::is_set_anyway,
    program::Program,
    site::{Site, everyone},
    translate::translate,
};
