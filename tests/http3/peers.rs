//! Clients that share no code with evenkeel each load a page, and move 100 MB both ways.

use std::fs;

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, engine::general_purpose::STANDARD};
use rcgen::{KeyPair, PublicKeyData};

use super::*;

const SIZE: usize = 100_000_000;
const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/http3");
const PAGE: &str = include_str!("page.html");

/// Serves [`PAGE`] at `/` and echoes any other request, all only over HTTP/3.
fn start() -> (TcpServer, Evenkeel, u16, Cert) {
    let server = scripted_http(|conn, mut request| {
        conn.read_body(&mut request.message)?;
        conn.try_send(match (request.header("via"), request.target.as_str()) {
            (Some("3 evenkeel"), "/") => {
                response_bytes(200, &[("Content-Type", "text/html")], PAGE.as_bytes())
            }
            (Some("3 evenkeel"), _) => response_bytes(200, &[], &request.body),
            _ => response_bytes(505, &[], b""),
        })
    });
    let setup = site(&server)
        .top("workers = 2")
        .top(r#"log.access = "stdout""#);
    let cert = TEST_CA.server(&["localhost", "127.0.0.1"]);
    let lb = setup.launch().file("cert.pem", cert.bundle()).start();
    (server, lb, setup.front.port(), cert)
}

fn path(lb: &Evenkeel, name: &str) -> String {
    lb.path(name).display().to_string()
}

#[test]
#[ignore = "needs ngtcp2-client"]
fn ngtcp2() {
    let (_server, lb, port, _) = start();
    let (folder, port) = (path(&lb, ""), port.to_string());
    let fetch = |options: &[&str], target: &str| {
        let program = [
            "gtlsclient",
            "-q",
            "--exit-on-all-streams-close",
            "--download",
            &folder,
        ];
        let url = format!("https://localhost:{port}{target}");
        run(&[&program, options, &["127.0.0.1", &port, &url]].concat()).success();
    };
    fetch(&[], "/");
    assert_eq!(read_text(lb.path("index.html")), PAGE);
    let body = pattern(SIZE);
    lb.write("body", &body);
    let moves = "--change-local-addr=200ms";
    fetch(
        &[
            "-m",
            "POST",
            "-d",
            &path(&lb, "body"),
            moves,
            "--key-update=100ms",
        ],
        "/echo",
    );
    assert!(fs::read(lb.path("echo")).unwrap() == body);
}

#[test]
#[ignore = "needs python3-venv, and installs aioquic"]
fn aioquic() {
    let venv = python_venv("aioquic", &format!("{FOLDER}/requirements.txt"));
    let (_server, lb, port, _) = start();
    let (python, script) = (format!("{venv}/bin/python"), format!("{FOLDER}/fetch.py"));
    let words = [
        &python,
        &script,
        &path(&lb, "ca.pem"),
        &port.to_string(),
        &SIZE.to_string(),
    ];
    assert_eq!(run(&words.map(String::as_str)).success().stdout, PAGE);
    assert_eq!(logged(&lb, "/echo")["bytes_out"], SIZE);
}

#[test]
#[ignore = "needs chromium"]
fn chromium() {
    let (_server, lb, port, cert) = start();
    let key = KeyPair::from_pem(&cert.key)
        .unwrap()
        .subject_public_key_info();
    let _browser = Daemon::start(&[
        "chromium",
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        &format!("--user-data-dir={}", path(&lb, "profile")),
        // It follows Alt-Svc only where a public authority has signed the certificate.
        &format!("--origin-to-force-quic-on=127.0.0.1:{port}"),
        &format!(
            "--ignore-certificate-errors-spki-list={}",
            STANDARD.encode(digest(&SHA256, &key))
        ),
        &format!("https://127.0.0.1:{port}/"),
    ]);
    // Each step has its own share of patience.
    for step in 0..=10 {
        let moved = |direction| {
            let labels = [("listener", "front"), ("direction", direction)];
            lb.metric("evenkeel_listener_bytes_total", &labels) as usize
        };
        eventually("the body moves", || {
            moved("in") + moved("out") > step * SIZE / 5
        });
    }
    assert_eq!(
        logged(&lb, "/result")["path"],
        format!("/result/h3/100/{SIZE}/true")
    );
}
