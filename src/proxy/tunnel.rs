//! Connections whose bytes pass unread: TCP, SNI passthrough and WebSocket.

mod flow;
mod moving;
mod state;

pub use {
    moving::{Moving, restore, should_move},
    state::Tunnel,
};
