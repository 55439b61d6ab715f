//! Each way of installing evenkeel balances real requests, away from the checkout.
//!
//! No systemd, container engine or cluster runs here. Their files are validated, and their commands
//! run in a scratch root with the same user and capabilities.

#[path = "../support/mod.rs"]
mod support;

mod cargo;
mod container;
mod debian;
mod docker;
mod kubernetes;
mod manual;
mod systemd;

use std::{
    collections::BTreeSet,
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::OnceLock,
};

use serde_json::Value;
use support::*;

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");
/// Under `target`, and kept between runs.
const CACHE: &str = env!("CARGO_TARGET_TMPDIR");

fn source(path: &str) -> String {
    format!("{CHECKOUT}/{path}")
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

/// Writes a file, and the folders that lead to it.
fn put(path: PathBuf, contents: impl AsRef<[u8]>) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, contents).unwrap();
}

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

/// Waits until six requests in a row are answered by these servers, and by each of them.
#[track_caller]
fn wait_until_shared(front: SocketAddr, names: &[&str]) {
    let wanted = BTreeSet::from_iter(names.iter().map(|name| name.to_string()));
    let ask = |_| try_get(front, "/").map_or_else(|error| error.to_string(), |it| it.text());
    eventually_eq("who answers", wanted, || (0..6).map(ask).collect());
}

/// The main job: servers `a` and `b` share the requests until `b` fails its check.
#[track_caller]
fn assert_balances(front: SocketAddr, b: &HttpServer) {
    wait_until_shared(front, &["a", "b"]);
    b.set_healthy(false);
    wait_until_shared(front, &["a"]);
}

/// The documents of a YAML file.
fn yaml(path: &str) -> Vec<Value> {
    let script = "import json, sys, yaml; \
                  json.dump(list(yaml.safe_load_all(open(sys.argv[1]))), sys.stdout)";
    let output = run(&["/usr/bin/python3", "-c", script, path]).success();
    serde_json::from_str(&output.stdout).unwrap()
}

fn strings(list: &Value) -> Vec<&str> {
    let items = list.as_array().into_iter().flatten();
    items.map(|item| item.as_str().unwrap()).collect()
}

/// A program from `requirements.txt`, installed on first use. Each carries its own schemas.
fn validator(name: &str) -> String {
    static VENV: OnceLock<String> = OnceLock::new();
    let list = source("tests/packages/requirements.txt");
    let venv = VENV.get_or_init(|| python_venv("validators", &list));
    format!("{venv}/bin/{name}")
}
