use std::{fs, time::Duration};

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::{
    contents::Contents,
    disk::{Disk, MOST_BYTES},
};

/// Written by a real process. Never edit it: every release must read it.
const V1: &[u8] = include_bytes!("v1.json");

/// The file as a start sees it, `seconds` after its writer was last alive and 10 minutes after a boot.
fn aged(seconds: i64) -> (bool, Value) {
    let written = serde_json::from_slice::<Value>(V1).unwrap()["written_at_ms"].as_i64();
    let written = Timestamp::from_millisecond(written.unwrap()).unwrap();
    let mut contents = Contents::parse(V1).unwrap();
    let time = written + SignedDuration::from_secs(seconds);
    let is_recent = contents.age(written, time, Duration::from_secs(600));
    (is_recent, json!(contents))
}

#[test]
fn health_and_dns_results_hold_for_a_minute() {
    for (seconds, holds) in [
        (0, true),
        (60, true),
        (62, false),
        (-1, true),
        (-3600, false),
    ] {
        let (is_recent, contents) = aged(seconds);
        assert_eq!(is_recent, holds, "{seconds}");
        assert_eq!(contents["names"]["names"] != json!([]), holds, "{seconds}");
    }
}

#[test]
fn an_open_circuit_keeps_its_age_on_the_clock_of_another_boot() {
    let opened = |contents: &Value| {
        let servers = contents["pools"]["back"]["servers"].as_array().unwrap();
        let open = servers.iter().find(|it| it["circuit"]["state"] == "open");
        open.unwrap()["circuit"]["opened_ms"].as_u64().unwrap()
    };
    let saved: Value = serde_json::from_slice(V1).unwrap();
    let written: Duration = serde_json::from_value(saved["monotonic"].clone()).unwrap();
    let age = written.as_millis() as u64 - opened(&saved);
    assert!((600_000 - 20_000 - age).abs_diff(opened(&aged(20).1)) <= 1);
}

#[test]
fn a_file_that_is_cut_anywhere_is_damaged() {
    let whole = V1.trim_ascii_end();
    for length in (0..whole.len()).step_by(7) {
        assert!(Contents::parse(&whole[..length]).is_err(), "{length}");
    }
}

#[test]
fn an_error_says_why_and_quotes_nothing() {
    let error = |text: &str| Contents::parse(text.as_bytes()).err().unwrap();
    assert!(error(r#"{"version": 2}"#).contains("version 2"));
    assert!(error(r#"{"version": 1}"#).contains("line 1"));
    assert!(!error(r#""hunter2""#).contains("hunter2"));
}

#[test]
fn a_file_beyond_the_bound_is_not_read() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("state");
    let file = fs::File::create(&path).unwrap();
    file.set_len(MOST_BYTES + 1).unwrap();
    let error = Disk::new(&path).unwrap().read().unwrap_err();
    assert_eq!(error.to_string(), "it is larger than 256 MiB");
}

#[test]
fn a_link_is_written_through() {
    let folder = tempfile::tempdir().unwrap();
    let [link, target] = ["link", "target"].map(|name| folder.path().join(name));
    std::os::unix::fs::symlink("target", &link).unwrap();
    for bytes in [b"1", b"2"] {
        Disk::new(&link).unwrap().replace(bytes).unwrap();
        assert!(link.is_symlink() && fs::read(&target).unwrap() == bytes);
    }
}
