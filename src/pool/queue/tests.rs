//! The queue's rules against a plain list, and its wake-ups under many interleavings.

mod model;
mod threads;
