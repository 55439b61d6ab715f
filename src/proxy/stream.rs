//! Connections and the bodies that cross them, toward clients and servers alike.

mod body;
mod buffer;
mod compress;
mod encoder;
mod http1;
pub mod http2;
mod read_ahead;
mod transport;

pub use {
    body::{BodyError, Data, Event, Next, Raw, SPLICE_FROM, Sink, SinkClosed, Source},
    compress::Compressor,
    encoder::Encoder,
    http1::Http1,
    read_ahead::ReadAhead,
    transport::{Traffic, Transport},
};
