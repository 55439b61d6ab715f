//! Who may use a kept connection.

#[derive(Clone, Copy, PartialEq)]
pub struct Owner {
    /// The server's port, which may follow the port that the client called.
    pub port: u16,
    /// The one client connection that it is for, after a PROXY header or a login.
    pub client: Option<u64>,
}
