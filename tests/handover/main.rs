//! Open connections through an upgrade: those that move to the new process, and those that stay.

#[path = "../support/streams.rs"]
mod streams;
#[path = "../support/mod.rs"]
mod support;

mod faults;
mod http;
mod limits;
mod old_release;
mod staying;
mod tunnels;

use std::{fs, os::unix::fs::symlink, path::Path};

use serde_json::Value;
use support::*;

/// An old process that ends within a test's time has no connection left.
fn patient(protocol: &str) -> Setup {
    Setup::new(protocol).top("upgrade_timeout = '1h'")
}

#[track_caller]
fn upgrade_and_see_the_old_process_end(lb: &Evenkeel) {
    let old = lb.pid();
    lb.upgrade();
    assert_eq!(lb.wait_for_exit_of(old), Some(0));
}

fn old_processes(lb: &Evenkeel) -> Value {
    lb.get("/api/v1/status").json()["old_processes"].clone()
}

/// Stops the process, so that `access.log` is complete.
fn final_access_log(lb: &Evenkeel) -> Vec<Value> {
    lb.stop();
    let text = read_text(lb.path("access.log"));
    let parse = |line| serde_json::from_str(line).unwrap();
    text.lines().map(parse).collect()
}

fn point(link: &Path, target: impl AsRef<Path>) {
    let _ = fs::remove_file(link);
    symlink(target, link).unwrap();
}
