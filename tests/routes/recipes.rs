//! The recipes of docs/routes.md, each with its own file and its own curl commands.

use crate::*;

/// The servers are named in the order of their ports, from 9001.
#[track_caller]
fn follow(heading: &str, names: &[&str]) {
    let recipe = Recipe::read("routes.md", heading);
    let servers = (9001..)
        .zip(names)
        .map(|(port, name)| recipe.server(port, name));
    let _servers = Vec::from_iter(servers);
    let lb = (recipe
        .launch()
        .file("maintenance.html", "<h1>Back soon</h1>\n"))
    .file("site.pem", TEST_CA.server(&["127.0.0.1"]).bundle())
    .file("ca.pem", &TEST_CA.pem)
    .start();
    recipe.run_console(&lb);
}

#[test]
#[ignore = "run by make test-system"]
fn canary() {
    follow("Send 5% to a canary", &["stable", "canary"]);
}

#[test]
#[ignore = "run by make test-system"]
fn header_or_cookie() {
    follow("Route by header or cookie", &["stable", "beta"]);
}

#[test]
#[ignore = "run by make test-system"]
fn admin() {
    follow("Close /admin to outsiders", &["app"]);
}

#[test]
#[ignore = "run by make test-system"]
fn maintenance() {
    follow("Show a maintenance page", &["app"]);
}

#[test]
#[ignore = "run by make test-system"]
fn hsts() {
    follow("Set HSTS once", &["app"]);
}
