//! The image and the compose file.

use crate::{container::*, *};

fn start(image: tempfile::TempDir) -> Container {
    let arguments = words("CMD");
    let arguments = Vec::from_iter(arguments.iter().map(String::as_str));
    Container::start(image, &arguments, "app", "test")
}

#[test]
fn the_image_is_built_with_a_compiler_that_the_crate_accepts() {
    let wanted = format!("rust:{}", env!("CARGO_PKG_RUST_VERSION"));
    assert!(instructions("FROM")[0].starts_with(&wanted));
}

#[test]
#[ignore = "run by make test-system"]
fn the_image_balances_without_privilege_and_passes_its_health_check() {
    let mut container = start(build_image());
    let status = container.process_status();
    for line in [
        "Uid:\t65532\t65532",
        "CapEff:\t0000000000000000",
        "\t1\nNSpgid",
    ] {
        assert!(status.contains(line), "no {line:?} in {status}");
    }
    let [_a, b] = container.servers(8000);
    container
        .network
        .enter(|| assert_balances(address(FRONT), &b));
    assert_eq!(container.admin_status(address(ADMIN), "/metrics"), 200);
    assert_eq!(container.admin_status(address(ADMIN), "/api/v1/pools"), 403);

    let check = words("HEALTHCHECK");
    container.exec(&check).success();
    let refusal = container.exec(&["/usr/bin/evenkeel", "upgrade"]);
    assert!(
        refusal.code != Some(0) && refusal.stderr.contains("PID 1"),
        "{refusal:?}"
    );

    // A pool with TLS and no `ca` loads only if the system's roots are there.
    let config = read_text(source("docker/evenkeel.toml")) + "tls = {}\n";
    put(container.path("tls.toml"), config);
    container
        .exec(&["/usr/bin/evenkeel", "validate", "-c", "/tls.toml"])
        .success();

    container.terminate();
    assert_eq!(container.exit_code(), Some(0));
    let state = container
        .path(&instructions("VOLUME")[0])
        .join("state.json");
    assert!(read_text(state).contains("app@127.0.0.2:8000"));
    let root = container.path("");
    let mut alone = container
        .network
        .command(&["unshare", "--mount-proc", "--root", text(&root)]);
    let failure = run_command(alone.args(&check)).exits(1);
    assert!(
        failure.stderr.contains("no evenkeel is running"),
        "{failure:?}"
    );
}

/// Copies what a service mounts into `root`.
fn mount(service: &Value, root: &Path) {
    let volumes = strings(&service["volumes"]).into_iter();
    // A named volume starts as a copy of the image's folder.
    for volume in volumes.filter(|volume| volume.starts_with('.')) {
        let [from, to, "ro"] = Vec::from_iter(volume.split(':'))[..] else {
            panic!("{volume} is not read-only");
        };
        let to = root.join(&to[1..]);
        fs::create_dir_all(to.parent().unwrap()).unwrap();
        run(&["cp", "-RT", &source(&format!("docker/{from}")), text(&to)]).success();
    }
}

#[test]
#[ignore = "run by make test-system"]
fn the_compose_file_fits_its_schema_and_its_parts_fit_each_other() {
    let file = source("docker/compose.yaml");
    run(&[
        &validator("check-jsonschema"),
        "--builtin-schema",
        "vendor.compose-spec",
        &file,
    ])
    .success();
    let services = &yaml(&file)[0]["services"];
    for service in services.as_object().unwrap().values() {
        let ports = strings(&service["ports"]);
        assert!(
            ports.iter().all(|port| port.starts_with("127.0.0.1:")),
            "{ports:?}"
        );
    }

    let folder = temp_dir();
    let inside = |path: &str| format!("{}{path}", text(folder.path()));
    mount(&services["prometheus"], folder.path());
    let prometheus = inside("/etc/prometheus/prometheus.yml");
    run(&["promtool", "check", "config", &prometheus]).success();
    mount(&services["grafana"], folder.path());
    let provider = &yaml(&inside("/etc/grafana/provisioning/dashboards/evenkeel.yml"))[0];
    let dashboards = provider["providers"][0]["options"]["path"]
        .as_str()
        .unwrap();
    assert!(read_text(inside(dashboards) + "/evenkeel.json").contains("evenkeel_server_health"));
    let sources = &yaml(&inside(
        "/etc/grafana/provisioning/datasources/evenkeel.yml",
    ))[0];
    assert_eq!(sources["datasources"][0]["url"], "http://prometheus:9090");

    let image = build_image();
    mount(&services["evenkeel"], image.path());
    let container = start(image);
    let [_a, b] = container.servers(strings(&services["app"]["command"])[1].parse().unwrap());
    container
        .network
        .enter(|| assert_balances(address(FRONT), &b));
    let scraped = &yaml(&prometheus)[0]["scrape_configs"][0]["static_configs"][0]["targets"];
    let admin = address(&strings(scraped)[0].replace("evenkeel", "127.0.0.1"));
    for path in ["/metrics", "/"] {
        assert_eq!(container.admin_status(admin, path), 200, "{path}");
    }
}
