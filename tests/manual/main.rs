//! The manual's task pages, each with its own file and its own commands.
//!
//! Recipes that need a database or an ACME authority are tested beside those servers.

#[path = "../support/mod.rs"]
mod support;

use support::*;

/// The servers are named in the order of their ports, from 9001.
#[track_caller]
fn follow(page: &str, heading: &str, names: &[&str], prepare: impl FnOnce(&Recipe) -> Launch) {
    let recipe = Recipe::read(page, heading);
    let servers = (9001..)
        .zip(names)
        .map(|(port, name)| recipe.server(port, name));
    let _servers = Vec::from_iter(servers);
    recipe.run_console(&prepare(&recipe).start());
}

#[test]
#[ignore = "run by make test-system"]
fn https_site() {
    let with_certificate = |recipe: &Recipe| {
        let launch = recipe.launch();
        let mut openssl = command(&["sh", "-c", recipe.block("sh")]);
        run_command(openssl.current_dir(launch.path(""))).success();
        launch
    };
    let heading = "With your own certificate";
    follow("https.md", heading, &["app"], with_certificate);
}

#[test]
fn rolling_deployment() {
    let with_script = |recipe: &Recipe| recipe.launch().file("roll", recipe.block("sh"));
    let (page, heading) = ("rolling-deployment.md", "Replace each server in turn");
    follow(page, heading, &["web1", "web2"], with_script);
}

#[test]
#[ignore = "run by make test-system"]
fn canary() {
    let heading = "Send 5% to a canary";
    follow("canary.md", heading, &["stable", "canary"], Recipe::launch);
}

#[test]
#[ignore = "run by make test-system"]
fn blue_green() {
    let heading = "Switch from blue to green";
    follow("canary.md", heading, &["blue", "green"], Recipe::launch);
}

#[test]
#[ignore = "run by make test-system"]
fn maintenance_of_one_server() {
    let heading = "Take one server out";
    follow("maintenance.md", heading, &["web1", "web2"], Recipe::launch);
}

#[test]
#[ignore = "run by make test-system"]
fn maintenance_page() {
    let page = "<h1>Back soon</h1>\n";
    let with_page = |recipe: &Recipe| recipe.launch().file("maintenance.html", page);
    let heading = "Show a maintenance page";
    follow("maintenance.md", heading, &["app"], with_page);
}

#[test]
#[ignore = "run by make test-system"]
fn closed_admin_path() {
    let heading = "Close /admin to outsiders";
    follow("routes.md", heading, &["app"], Recipe::launch);
}

#[test]
#[ignore = "run by make test-system"]
fn dns() {
    let recipe = Recipe::read("dns.md", "Balance DNS servers");
    let _servers = [5301, 5302].map(|port| {
        let address = recipe.address(port);
        let line = format!(
            "dnsmasq --keep-in-foreground --pid-file= --no-resolv --no-hosts --conf-file=/dev/null \
            --bind-interfaces --listen-address=127.0.0.1 --host-record=app.test,127.0.0.7 --port={}",
            address.port()
        );
        let server = Daemon::start(&Vec::from_iter(line.split_whitespace()));
        wait_for_port(address);
        server
    });
    recipe.run_console(&recipe.launch().start());
}

#[test]
#[ignore = "run by make test-system"]
fn grpc() {
    const SERVING: [u8; 7] = [0, 0, 0, 0, 2, 8, 1];
    let recipe = Recipe::read("grpc.md", "Balance each call");
    let mut file = recipe.block("toml").to_owned();
    let _servers = [50051, 50052].map(|port| {
        let server = h2_server(None, |mut call| {
            call.read_body()?;
            let mut body = call.answer(200, &[("content-type", "application/grpc")], false)?;
            body.send(&SERVING)?;
            body.end(&[("grpc-status", "0")])
        });
        file = file.replace(&recipe.address(port).to_string(), &server.to_string());
        server
    });
    let lb = Evenkeel::start(&file);
    lb.cli(&["probe"]).success();
    recipe.run_console(&lb);
}
