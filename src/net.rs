//! Sockets and the system calls on them.

mod batch;
mod batched;
pub mod budget;
pub mod descriptors;
pub mod episode;
mod error;
pub mod listen;
pub mod pipe;
pub mod ports;
pub mod proxy_protocol;
pub mod quic;
mod stream;
mod sys;
pub mod tcp;
pub mod udp;
pub mod unix;

use std::cell::RefCell;

pub use batch::poll_batch;
pub use batched::Batched;
pub use error::is_local;
pub use stream::Stream;
pub use sys::{
    Datagram, Inbox, Message, Return, can_segment, defer_port, duplicate, queue_errors,
    receive_error, send_datagrams, send_messages, watch,
};

/// Lends this thread's buffer, so that a connection needs none of its own.
pub fn with_buffer<R>(work: impl FnOnce(&mut [u8]) -> R) -> R {
    thread_local!(static BUFFER: RefCell<Box<[u8]>> = RefCell::new(vec![0; 64 * 1024].into()));
    BUFFER.with_borrow_mut(|buffer| work(buffer))
}
