//! HTTP messages and the HTTP/1 codec. Nothing here has a socket, a clock or a task.

pub mod compression;
pub mod convert;
pub mod edits;
mod fields;
pub mod forwarding;
mod head;
pub mod http1;
pub mod http2;
pub mod http3;
mod invalid;
mod length;
mod names;
#[cfg(any(test, fuzzing))]
pub mod properties;
pub mod target;
#[cfg(test)]
mod tests;
pub mod validate;

pub use {
    fields::Fields,
    head::{Request, Response},
    invalid::Invalid,
    length::Framing,
    names::Name,
};
