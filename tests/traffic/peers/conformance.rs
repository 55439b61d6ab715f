//! The outside HTTP/2 suite, from `cargo install --locked httpwg-cli`.
//!
//! The cases that fail:
//! - "invalid header block fragment": the connection ends as it should, but h2's GOAWAY says
//!   `PROTOCOL_ERROR`, not `COMPRESSION_ERROR`.
//! - "pseudo header in trailer": h2 drops it instead of resetting the stream. It reaches no server.
//! - "client sends push promise frame", in some runs: the frame lacks `END_HEADERS`, and no GOAWAY
//!   comes within the case's timeout.
//! - "goaway frame with unknown error code", in some runs: with no stream open, h2 closes without
//!   replying to the PING that follows.

use crate::support::*;

#[test]
#[ignore = "run by make test-system"]
fn httpwg_passes_at_least_101_of_107() {
    let server = HttpServer::start("a long enough answer");
    // Several cases count on the stream still being open when their second frame arrives.
    server.set_delay(ms(300));
    let (_lb, front) = Setup::new("http").server(&server).start();
    let mut suite = command(&["httpwg", "--address", &front.to_string()]);
    suite.args(["--connect-timeout", "10000", "--frame-timeout", "3000"]);
    let report = run_command(suite.env("RUST_BACKTRACE", "0")).stderr;
    let passed = report.matches("Test passed: ").count();
    let failed: Vec<_> = report
        .lines()
        // A case that panics leaves only a message.
        .filter(|line| line.contains("Test failed: ") || line.starts_with("Message:"))
        .collect();
    println!("{passed} passed\n{}", failed.join("\n"));
    assert!(passed >= 101, "{report}");
}
