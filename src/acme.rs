//! Obtains and renews certificates by ACME (RFC 8555), one for each name, on a thread of its own.
//!
//! `manager` is the thread, `keeper` does one job at a time, and `schedule` says which and when.

mod account;
mod challenges;
mod client;
mod failure;
mod keeper;
mod manager;
mod order;
mod plan;
mod renewal_info;
mod report;
mod schedule;
mod site;
mod storage;
#[cfg(test)]
mod tests;

pub use {
    challenges::http_response,
    manager::Manager,
    plan::Plan,
    report::{Report, Status},
};
