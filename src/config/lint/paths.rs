//! The files that the process creates.

use std::path::Path;

use crate::config::{
    file::Config,
    process::AccessLog,
    read::walk::{Table, Value},
};

const OFF: &[&str] = &["off", "none", "no", "false", "disabled", "null"];
const ON: &[&str] = &[
    "on", "yes", "true", "enabled", "-", "console", "stderr", "json",
];

pub fn lint(file: Table, config: &Config, is_on_this_host: bool) {
    let access = match &config.log.access {
        Some(AccessLog::File(path)) => Some(path),
        _ => None,
    };
    if let Some(value) = file.section("log").value("access") {
        access_log(value);
    }
    if let Some((value, path)) = file.value("state_file").zip(config.state_file.as_ref()) {
        state_file(value, is_on_this_host && path.is_dir());
    }
    for (table, key, path) in [
        ("log", "access", access),
        ("admin", "socket", config.admin.socket.as_ref()),
    ] {
        let Some((value, path)) = file.section(table).value(key).zip(path) else {
            continue;
        };
        let word = value.text().unwrap_or_default().trim();
        if OFF.contains(&word.to_ascii_lowercase().as_str()) {
            value.warn(format_args!(
                "this turns nothing off, but creates a file named {word:?}; remove the key"
            ));
        } else if is_on_this_host {
            folder(value, path);
        }
    }
}

fn access_log(value: Value) {
    let text = value.text().unwrap_or_default().trim();
    let word = text.to_ascii_lowercase();
    if ON.contains(&word.as_str()) || word == "syslog" || word.starts_with("syslog:") {
        value.warn(format_args!(
            "this logs to a file named {text:?}; write access = \"stdout\", or the path of a file"
        ));
    } else if let Some((path, "main" | "combined" | "common" | "json")) = text.rsplit_once(' ') {
        value.warn(format_args!(
            "the log is always JSON, so the last word becomes part of the file's name; write \
             access = {:?}",
            path.trim_end()
        ));
    }
}

/// A missing folder is no fault: `run` creates it.
fn state_file(value: Value, is_folder: bool) {
    let text = value.text().unwrap_or_default().trim();
    let word = text.to_ascii_lowercase();
    if OFF.contains(&word.as_str()) || ON.contains(&word.as_str()) {
        value.warn(format_args!(
            "this creates a file named {text:?}; write the path of a file, or remove the key"
        ));
    } else if text.starts_with('~') {
        value.warn("`~` is not expanded; write the whole path");
    } else if is_folder {
        value.warn("this is a folder, so the state is not saved; name a file in it");
    }
}

fn folder(value: Value, path: &Path) {
    let Some(parent) = path.parent() else { return };
    // A folder that this user may not look into can still be there for the service's user.
    let is_missing = parent.try_exists().is_ok_and(|exists| !exists) || parent.is_file();
    if path.is_dir() {
        value.warn(format_args!(
            "{} is a folder, so `run` will fail; name a file in it",
            path.display()
        ));
    } else if is_missing && value.text().is_some_and(|text| text.contains(['$', '~'])) {
        value.warn("`~` and variables are not expanded, so `run` will fail; write the whole path");
    } else if is_missing {
        value.warn(format_args!(
            "the folder {} does not exist, so `run` will fail; create it, or choose another path",
            parent.display()
        ));
    }
}
