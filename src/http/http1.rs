//! The HTTP/1 codec (RFC 9112).

mod body;
mod chunked;
mod parse;
pub mod write;

pub use {
    body::{Decoder, Encoder},
    chunked::Decoded,
    parse::{Parser, blank_lines},
};
