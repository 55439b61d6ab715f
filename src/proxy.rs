//! Moves traffic. Everything here but [`Frontend`] and its [`Pages`] belongs to one worker thread.
//!
//! Imports run down this list: `worker`, `accept` and `arrivals`, then `downstream`, `tcp` and `udp`,
//! `exchange`, `tunnel`, `handover`, `queue`, `listener`, `upstream`, `stream`, then `timer` and
//! `shortage`.

mod accept;
mod arrivals;
mod downstream;
mod exchange;
mod handover;
mod listener;
mod queue;
mod shortage;
mod stream;
mod tcp;
mod timer;
mod tunnel;
mod udp;
mod upstream;
mod worker;

pub use {
    handover::link::Rendezvous,
    listener::{Frontend, Pages},
    udp::InheritedFlow,
    worker::{AssignedSocket, Exit, Layout, WorkerCommand, work},
};
