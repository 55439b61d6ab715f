//! Parses the arguments, and says what was meant by the usual slips.

use std::ffi::OsString;

use clap::{
    Parser,
    error::{ContextKind, ContextValue, ErrorKind},
};

/// What other tools call our commands. By spelling alone, `disable` is closest to `enable`.
const SYNONYMS: &[(&str, &[&str])] = &[
    (
        "drain",
        &["disable", "down", "maint", "pause", "cordon", "offline"],
    ),
    (
        "enable",
        &["undrain", "up", "ready", "resume", "uncordon", "online"],
    ),
    (
        "validate",
        &["check", "test", "configtest", "verify", "lint", "-t"],
    ),
    ("run", &["start", "serve"]),
    ("upgrade", &["restart"]),
    ("status", &["list", "ls", "ps", "show", "stats"]),
    ("remove", &["delete", "del", "rm"]),
];

pub fn parse<T: Parser>(arguments: impl Iterator<Item = OsString>) -> T {
    let mut arguments: Vec<_> = arguments.collect();
    put_command_first(&mut arguments);
    T::try_parse_from(arguments).unwrap_or_else(|mut error| {
        if let Some(tip) = tip(&error) {
            error.remove(ContextKind::SuggestedSubcommand);
            error.remove(ContextKind::SuggestedArg);
            error.insert(
                ContextKind::Suggested,
                ContextValue::StyledStrs(vec![tip.into()]),
            );
        }
        error.exit()
    })
}

/// Turns `-c FILE COMMAND` into `COMMAND -c FILE`.
fn put_command_first(arguments: &mut [OsString]) {
    let length = match arguments.get(1).map(|first| first.as_encoded_bytes()) {
        Some(b"-c" | b"--config") => 2,
        Some(first) if first.starts_with(b"-c") || first.starts_with(b"--config=") => 1,
        _ => return,
    };
    if let Some(moved) = arguments.get_mut(1..length + 2) {
        moved.rotate_right(1);
    }
}

fn tip(error: &clap::Error) -> Option<String> {
    let found = match error.kind() {
        ErrorKind::InvalidSubcommand => error.get(ContextKind::InvalidSubcommand)?,
        ErrorKind::UnknownArgument => error.get(ContextKind::InvalidArg)?,
        _ => return None,
    };
    let found = found.to_string();
    let is_command = error.kind() == ErrorKind::InvalidSubcommand || found == "-t";
    let synonym = SYNONYMS
        .iter()
        .find(|(_, theirs)| is_command && theirs.contains(&found.as_str()));
    Some(match (synonym, found.as_str()) {
        (Some((ours, _)), _) => format!("the command is `evenkeel {ours}`"),
        (None, "stop" | "quit" | "shutdown") if is_command => {
            "SIGTERM or Ctrl-C makes the process drain and stop".into()
        }
        (None, "-c" | "--config" | "-f") => {
            "-c goes with a command that reads the file, as in `evenkeel run -c FILE`".into()
        }
        (None, file) if file.ends_with(".toml") => {
            format!("a file is named with -c, as in `evenkeel run -c {file}`")
        }
        _ => return None,
    })
}
