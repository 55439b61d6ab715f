//! The manifests: against the API's schemas, and their pod acted out with the image's files.

use std::{os::unix::fs::symlink, thread};

use crate::{container::*, *};

const DOMAIN: &str = "default.svc.cluster.local";

fn manifest(name: &str) -> Value {
    yaml(&source(&format!("conf/kubernetes/{name}.yaml"))).remove(0)
}

#[test]
#[ignore = "run by make test-system"]
fn the_manifests_fit_the_schemas() {
    let program = validator("kubernetes-validate");
    let files = fs::read_dir(source("conf/kubernetes")).unwrap();
    let files = Vec::from_iter(files.map(|entry| entry.unwrap().path()));
    for version in ["1.30", "1.37"] {
        let mut check = command(&[&program, "--strict", "-k", version]);
        let report = run_command(check.args(&files)).success().text();
        // A kind that it has no schema for is only a warning.
        assert_eq!(report.matches("INFO").count(), 6, "{report}");
    }
}

/// Writes a ConfigMap's volume as the kubelet does: a new folder, behind a link that is replaced.
fn project(volume: &Path, generation: &str, config: &str) {
    put(volume.join(generation).join("evenkeel.toml"), config);
    symlink(generation, volume.join("..new")).unwrap();
    fs::rename(volume.join("..new"), volume.join("..data")).unwrap();
}

#[test]
#[ignore = "run by make test-system"]
fn the_pod_follows_the_headless_service_and_ends_gracefully() {
    let (deployment, headless) = (manifest("deployment"), manifest("servers"));
    let template = &deployment["spec"]["template"];
    let spec = &template["spec"]["containers"][0];
    let named_port = |name: &Value| {
        let ports = spec["ports"].as_array().unwrap();
        let port = ports.iter().find(|port| port["name"] == *name).unwrap();
        address(&format!("127.0.0.1:{}", port["containerPort"]))
    };
    let service = &manifest("service")["spec"];
    assert_eq!(service["selector"], template["metadata"]["labels"]);
    let front = named_port(&service["ports"][0]["targetPort"]);
    assert_eq!(
        spec["image"],
        concat!("evenkeel:", env!("CARGO_PKG_VERSION"))
    );

    let map = manifest("configmap");
    let config = map["data"]["evenkeel.toml"].as_str().unwrap();
    let table: toml::Table = config.parse().unwrap();
    let seconds = |key: &str| {
        let text = table[key].as_str().unwrap();
        text.trim_end_matches('s').parse::<u64>().unwrap()
    };
    let grace = template["spec"]["terminationGracePeriodSeconds"]
        .as_u64()
        .unwrap();
    assert!(grace > seconds("stop_delay") + seconds("drain_timeout"));
    let state = Path::new(table["state_file"].as_str().unwrap());
    assert_eq!(
        spec["volumeMounts"][1]["mountPath"],
        text(state.parent().unwrap())
    );

    let image = build_image();
    let volume = image
        .path()
        .join(&spec["volumeMounts"][0]["mountPath"].as_str().unwrap()[1..]);
    fs::remove_dir_all(&volume).unwrap();
    project(&volume, "..1", config);
    symlink("..data/evenkeel.toml", volume.join("evenkeel.toml")).unwrap();
    assert_eq!(headless["spec"]["clusterIP"], "None");
    let name = format!(
        "{}.{DOMAIN}",
        headless["metadata"]["name"].as_str().unwrap()
    );
    let mut pod = Container::start(image, &strings(&spec["args"]), &name, DOMAIN);
    let [a, _b] = pod.servers(headless["spec"]["ports"][0]["port"].as_u64().unwrap() as u16);
    let probe = |pod: &Container, kind: &str| {
        let call = &spec[kind]["httpGet"];
        pod.admin_status(named_port(&call["port"]), call["path"].as_str().unwrap())
    };
    eventually_eq("readiness", 200, || probe(&pod, "readinessProbe"));
    assert_eq!(probe(&pod, "livenessProbe"), 200);
    pod.network.enter(|| wait_until_shared(front, &["a", "b"]));
    pod.set_records(&format!("127.0.0.2 {name}\n"));
    pod.network.enter(|| wait_until_shared(front, &["a"]));

    let changed = config.replace("[listeners.web]", "[listeners.web]\ndebug_headers = true");
    project(&volume, "..2", &changed);
    fs::remove_dir_all(volume.join("..1")).unwrap();
    pod.exec(&["/usr/bin/evenkeel", "reload"]).success();
    let answer = pod.network.enter(|| get(front, "/"));
    assert!(answer.header("x-evenkeel-server").is_some());

    a.hold();
    let seen = a.request_count();
    thread::scope(|scope| {
        let slow = scope.spawn(|| pod.network.enter(|| get(front, "/")));
        a.wait_for_requests(seen + 1);
        pod.terminate();
        assert_eq!(probe(&pod, "readinessProbe"), 503);
        assert_eq!(probe(&pod, "livenessProbe"), 200);
        a.release();
        assert_eq!(slow.join().unwrap().text(), "a");
        assert_eq!(pod.network.enter(|| get(front, "/")).text(), "a");
    });
    assert_eq!(pod.exit_code(), Some(0));
}
