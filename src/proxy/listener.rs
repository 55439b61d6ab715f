//! A listener as one worker has it: its routes, its sockets, its clients and their log.

mod access_log;
mod client;
mod limits;
mod pages;
mod per_client;
mod routes;
mod socket;
mod state;

pub use {
    access_log::{Ending, LogEntry, RequestFields, Side, millis},
    client::{Client, FIRST_BYTES},
    pages::Pages,
    routes::{Frontend, Matched, Routes, Target, within},
    socket::ListenSocket,
    state::{ConnectionSlot, ListenerState, Phase, Watch},
};
