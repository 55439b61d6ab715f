//! System tests across network namespaces: kernel forwarding, and two balancers behind ECMP or VRRP.

#[path = "../support/role_server.rs"]
mod role_server;
#[path = "../support/mod.rs"]
mod support;

mod changes;
mod faults;
mod forwarding;
mod lab;
mod lifecycle;
mod machines;
mod primary;
mod site;
