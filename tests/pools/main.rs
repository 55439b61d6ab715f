//! Servers on Unix sockets and servers that the file drains, through the real binary.

#[path = "../support/role_server.rs"]
mod role_server;
#[path = "../support/mod.rs"]
mod support;

mod drained;
mod socket_server;
mod unix_checks;
mod unix_traffic;
