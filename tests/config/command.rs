//! Runs the binary on a file.

use std::{fs, path::Path, process::Command, sync::LazyLock};

/// A certificate and its key.
static SITE: LazyLock<String> = LazyLock::new(|| {
    let site = rcgen::generate_simple_self_signed(["a.test".to_owned()]).unwrap();
    site.cert.pem() + &site.signing_key.serialize_pem()
});

pub struct Run {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub fn evenkeel(folder: &Path, args: &[&str]) -> Run {
    let mut command = Command::new(env!("CARGO_BIN_EXE_evenkeel"));
    let output = command.current_dir(folder).args(args).output().unwrap();
    Run {
        code: output.status.code(),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

pub fn validate(content: impl AsRef<[u8]>, flags: &[&str]) -> Run {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("lb.toml"), content).unwrap();
    fs::write(folder.path().join("site.pem"), &*SITE).unwrap();
    evenkeel(
        folder.path(),
        &[&["validate", "-c", "lb.toml"], flags].concat(),
    )
}

#[track_caller]
pub fn assert_refused(run: &Run, parts: &[&str]) {
    assert_eq!(
        (run.code, run.stdout.as_str()),
        (Some(2), ""),
        "{}",
        run.stderr
    );
    for part in parts {
        assert!(run.stderr.contains(part), "no {part:?} in:\n{}", run.stderr);
    }
}

/// A listener `l` and its pool `p`, each with further lines. Keys that these set are left out.
pub fn file(protocol: &str, listener: &str, pool: &str) -> String {
    let unless_set = |lines: &str, key: &str, value: &str| {
        let mut own = lines.lines().take_while(|line| !line.starts_with('['));
        match own.any(|line| line.starts_with(&format!("{key} ="))) {
            true => String::new(),
            false => format!("{key} = {value}\n"),
        }
    };
    format!(
        "[listeners.l]\nprotocol = \"{protocol}\"\n{}{}{listener}\n[pools.p]\n{}{pool}\n",
        unless_set(listener, "address", "'127.0.0.1:80'"),
        unless_set(listener, "pool", "'p'"),
        unless_set(pool, "servers", "'127.0.0.1:81'"),
    )
}

/// An `http` listener with one route to its pool.
pub fn route(keys: &str) -> String {
    let pool = if keys.contains("redirect") {
        ""
    } else {
        ", pool = 'p'"
    };
    file("http", &format!("routes = [{{ {keys}{pool} }}]"), "")
}

#[track_caller]
pub fn assert_clean(text: &str) {
    let run = validate(text, &["--strict"]);
    assert_eq!((run.code, run.stderr.as_str()), (Some(0), ""), "{text}");
}

/// Puts what the help of `run` proposes in place of `wrong`, and wants a file with no objection.
///
/// `fix` is the new text. Each part of it between « and » must be in the help.
#[track_caller]
pub fn assert_fix_works(run: &Run, text: &str, wrong: &str, fix: &str) {
    let help = run
        .stderr
        .lines()
        .find_map(|line| line.split_once("= help: "));
    let (_, help) = help.unwrap_or_else(|| panic!("no help for:\n{text}\n{}", run.stderr));
    let parts: Vec<_> = fix.split(['«', '»']).collect();
    for part in parts.iter().skip(1).step_by(2) {
        assert!(help.contains(part), "no {part:?} in:\n{}", run.stderr);
    }
    assert!(
        fix.contains('«') || help.contains("remove"),
        "{}",
        run.stderr
    );
    assert!(text.contains(wrong), "no {wrong:?} in:\n{text}");
    assert_clean(&text.replacen(wrong, &parts.concat(), 1));
}
