//! `evenkeel validate` and `evenkeel schema`, as a user runs them.

mod command;
mod environment;
mod hints;
mod links;
mod rate_limits;
mod running;
mod secrets;
#[path = "../support/mod.rs"]
mod support;
mod usage;
mod warnings;

use std::path::Path;

use command::{assert_refused, evenkeel, validate};

const SOUND: &str = r#"[listeners.web]
protocol = "http"
address = "127.0.0.1:8080"
pool = "web"

[pools.web]
servers = ["127.0.0.1:9001", "app.example.test:9002"]
"#;

#[test]
fn the_examples_are_valid() {
    for name in ["conf/web.toml", "conf/database.toml", "conf/dns.toml"] {
        let run = evenkeel(
            Path::new(env!("CARGO_MANIFEST_DIR")),
            &["validate", "-c", name],
        );
        assert_eq!(run.code, Some(0), "{}", run.stderr);
    }
}

#[test]
fn all_errors_come_in_one_run_with_place_key_and_fix() {
    let text = SOUND.replace("pool = \"web\"", "pool = \"wbe\"")
        + "stratgy = \"hash\"\ncheck.interval = 5\n";
    assert_refused(
        &validate(text, &[]),
        &[
            "lb.toml:4:",
            "listeners.web.pool",
            "did you mean \"web\"?",
            "lb.toml:8:",
            "did you mean `strategy`?",
            "lb.toml:9:",
            "pools.web.check.interval",
            "\"5s\"",
        ],
    );
}

#[test]
fn what_is_printed_has_the_defaults_and_prints_the_same_again() {
    let first = validate(SOUND, &["--print"]);
    assert_eq!(first.code, Some(0), "{}", first.stderr);
    assert!(
        first.stdout.contains("interval = \"5s\""),
        "{}",
        first.stdout
    );
    assert_eq!(validate(&first.stdout, &["--print"]).stdout, first.stdout);
}

#[test]
fn a_file_saved_as_utf16_with_crlf_reads_the_same() {
    let text = format!("\u{feff}{}", SOUND.replace('\n', "\r\n"));
    let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let run = validate(bytes, &["--print"]);
    assert_eq!(run.code, Some(0), "{}", run.stderr);
    assert_eq!(run.stdout, validate(SOUND, &["--print"]).stdout);
}

#[test]
fn a_missing_or_endless_file_is_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    let run = |file| evenkeel(folder.path(), &["validate", "-c", file]);
    assert_refused(&run("absent.toml"), &["absent.toml"]);
    assert_refused(&run("/dev/zero"), &["/dev/zero", "64MiB"]);
}

#[test]
fn a_missing_certificate_is_refused_by_name() {
    let text = SOUND.replace(
        "\"http\"",
        "\"https\"\ntls.certificates = { chain = \"absent.pem\" }",
    );
    assert_refused(&validate(text, &[]), &["absent.pem"]);
}

#[test]
fn the_schema_is_json() {
    let run = evenkeel(Path::new("/"), &["schema"]);
    let schema: serde_json::Value = serde_json::from_str(&run.stdout).unwrap();
    assert_eq!(schema["properties"]["drain_timeout"]["default"], "30s");
}
