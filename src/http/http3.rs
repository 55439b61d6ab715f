//! A server's side of HTTP/3: the h3 crate, run on bytes in memory and kept within bounds.
//!
//! h3 buffers whatever it is given, and keeps any frame but DATA whole. It also takes an empty
//! DATA frame for the end of a body, and panics if a stream ends within one. So it gets only
//! complete frames of a checked size, and the payload of DATA passes it by.

mod fault;
mod frames;
mod pipe;
mod request;
mod session;
#[cfg(test)]
mod tests;

pub use {
    fault::Fault,
    h3::error::Code,
    request::RequestCodec,
    session::{ClientStream, LAST_STREAM, Session},
};
