//! HAProxy's file format: words, variables, `.if` blocks, sections and units.

mod blocks;
mod sections;
mod units;
mod variables;
mod words;

pub use self::{
    blocks::lines,
    sections::{Entry, File, Line, Section},
    units::{duration, host_and_port, network, number},
    variables::{expand, has_variable},
    words::bytes,
};
