//! A layer-4/7 load balancer. Its interface is the `evenkeel` command and its file.

mod acme;
mod admin;
mod balance;
mod breaker;
mod check;
mod cli;
mod clock;
mod config;
mod discovery;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod health;
mod http;
mod import;
mod kernel;
mod limit;
mod meter;
mod net;
mod pool;
mod private_file;
mod proxy;
mod route;
mod runtime;
mod sink;
mod tls;

pub use cli::main;
