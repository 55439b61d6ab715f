//! Connections to servers.

mod connect;
pub mod dial;
mod failure;
mod http1;
mod http2;
mod idle;
mod owner;
mod private;
mod server;
pub mod udp;

pub use {
    connect::{Reuse, Wanted, connect, release},
    failure::Failure,
    idle::{Lease, Pool},
    private::PrivateConnections,
    server::Upstream,
};
