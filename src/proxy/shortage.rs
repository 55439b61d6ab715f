//! Whether this worker has run out of descriptors or ports.

use std::{cell::Cell, fmt::Display};

use crate::net::budget;

thread_local!(static SHORT: Cell<bool> = const { Cell::new(false) });

/// Makes the worker's next sweep free what it can.
pub fn report(cause: &dyn Display) {
    SHORT.set(true);
    budget::shed(cause);
}

/// Whether one was reported since the last call.
pub fn take() -> bool {
    SHORT.replace(false)
}
