//! Where requests and connections wait while every server is at `max_connections`.
//!
//! Whichever thread makes room picks servers for those who wait, and then wakes them. So the order
//! holds across workers, and a busy worker does not hold up the others' clients.

mod order;
mod servers;
mod shared;
#[cfg(test)]
mod tests;

// `shared` reaches its lock through this name, so tests can swap in shuttle's.
use std::sync;

pub use order::QueueStatus;
pub(super) use {
    order::{Terms, Ticket},
    servers::{Grant, TableServers, Want},
};

pub(super) type Queue = shared::Shared<TableServers>;
