//! Moves open connections from an old process to the newest one, after an upgrade.
//!
//! A connection waits in its worker's `outbox` and goes on working. At its turn it stops, and joins
//! a `batch`, which crosses a `link`. The newest process takes it or refuses it, and then exactly
//! one of the two goes on with it. Until then neither reads, writes or sets an option; afterwards
//! the other only closes its descriptors, since `shutdown` and `SO_LINGER` act on the shared socket.

pub mod batch;
pub mod link;
pub mod outbox;
#[cfg(test)]
mod tests;
