//! Serves clients over HTTP/3, with a task for each UDP socket, connection and request.
//!
//! quinn-proto is QUIC without I/O, so all of this stays on one worker and takes no lock. The
//! socket's task hands packets to their connections, and requests write into those directly. A
//! connection makes its packets once the requests that were ready have run, and the socket's task
//! sends those of all connections in one call.

mod admission;
mod connection;
mod control;
mod endpoint;
mod handshake;
mod lifetime;
mod link;
mod outbox;
mod reader;
mod responder;
mod settings;
mod socket;
mod stream;
mod transport;
mod writer;

pub use socket::serve;
