//! Why a pool gives a client no server.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    NoServer,
    /// Every usable server is at `max_connections`, or others are waiting for one.
    Full,
    QueueFull,
    QueueTimeout,
}
