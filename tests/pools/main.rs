//! Queues, servers on Unix sockets and servers that the file drains, through the real binary.

#[path = "../support/role_server.rs"]
mod role_server;
#[path = "../support/mod.rs"]
mod support;

mod drained;
mod queue_http;
mod queue_tcp;
mod socket_server;
mod unix_checks;
mod unix_traffic;

#[track_caller]
fn wait_for_queued(lb: &support::Evenkeel, count: usize) {
    lb.wait_for_metric("evenkeel_pool_queued", &[], count as f64);
}
