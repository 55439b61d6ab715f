//! Overload and hostile clients. Most tests bound the process's memory, and keep a well-behaved
//! client going alongside.

#[path = "../support/mod.rs"]
mod support;

mod backlog;
mod dribble;
mod exhaustion;
mod floods;
mod frames;
mod fuzzed;
mod http2;
mod trial;
mod unread;
