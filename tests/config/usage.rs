//! Slips on the command line.

use std::path::Path;

use super::command::{assert_refused, evenkeel};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

#[test]
fn another_tools_word_for_a_command_leads_to_ours() {
    for (theirs, ours, opposite) in [
        ("disable", "drain", "'enable'"),
        ("undrain", "enable", "'drain'"),
        ("check", "validate", "'schema'"),
        ("-t", "validate", "'run'"),
        ("restart", "upgrade", "'status'"),
    ] {
        let run = evenkeel(root(), &[theirs, "web", "a"]);
        assert_refused(&run, &[&format!("`evenkeel {ours}`")]);
        assert!(!run.stderr.contains(opposite), "{}", run.stderr);
        assert_eq!(evenkeel(root(), &[ours, "--help"]).code, Some(0));
    }
}

#[test]
fn the_file_may_be_named_before_the_command_or_with_no_flag() {
    for arguments in [
        &["-c", "conf/web.toml", "validate"][..],
        &["--config=conf/web.toml", "validate", "--strict"],
        &["-cconf/web.toml", "validate"],
        &["validate", "conf/web.toml"],
    ] {
        let run = evenkeel(root(), arguments);
        assert!(
            run.stdout.starts_with("conf/web.toml is valid"),
            "{}",
            run.stderr
        );
    }
    let run = evenkeel(root(), &["-c", "absent.toml", "run"]);
    assert_refused(&run, &["cannot read absent.toml"]);
}

#[test]
fn a_file_with_no_command_or_no_flag_gets_a_whole_example() {
    assert_refused(
        &evenkeel(root(), &["-c", "a.toml"]),
        &["evenkeel run -c FILE"],
    );
    assert_refused(
        &evenkeel(root(), &["run", "a.toml"]),
        &["evenkeel run -c a.toml"],
    );
}
