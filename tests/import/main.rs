//! `evenkeel import haproxy`: the command, and its results beside the real HAProxy.

#[path = "../support/mod.rs"]
mod support;

mod command;
mod pair;
mod random;
mod servers;
mod services;
mod sites;
mod translation;

use std::fs;

use support::*;

fn import(text: impl AsRef<[u8]>) -> Output {
    let dir = temp_dir();
    let path = dir.path().join("haproxy.cfg");
    fs::write(&path, text).unwrap();
    evenkeel(&["import", "haproxy", path.to_str().unwrap()])
}

fn sample(name: &str) -> String {
    read_text(format!(
        "{}/tests/import/files/{name}.cfg",
        env!("CARGO_MANIFEST_DIR")
    ))
}

/// With the certificates that the samples name.
fn launch(toml: &str) -> Launch {
    let site = TEST_CA.server(&["localhost"]).bundle();
    Launch::new(toml)
        .file("site.pem", site)
        .file("ca.pem", &TEST_CA.pem)
}
