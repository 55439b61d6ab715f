//! A section that only serves statistics, as `admin.address`.

use super::{backends::backends, bind};
use crate::import::{
    document::Table,
    report::{Level, Report},
    syntax::{File, Section},
};

pub fn is_stats<'a>(file: &'a File<'a>, frontend: &'a Section<'a>) -> bool {
    let sections = || backends(file, frontend).into_iter().chain([frontend]);
    let shows_stats = |section: &Section| {
        let is_exporter = section
            .lines
            .iter()
            .any(|line| line.words.contains(&"prometheus-exporter"));
        is_exporter
            || section
                .peek("stats")
                .iter()
                .any(|entry| section.is_own(entry.line) || section.kind == "listen")
    };
    sections().any(shows_stats)
        && !sections().any(Section::has_servers)
        && frontend
            .peek("use_backend")
            .iter()
            .all(|it| file.backend(it.first()).is_some())
}

/// Only the first such section becomes the admin address.
pub fn admin<'a>(file: &'a File<'a>, frontend: &'a Section<'a>, top: &mut Table, report: &Report) {
    let sections = Vec::from_iter(backends(file, frontend).into_iter().chain([frontend]));
    let bindings = bind::read(file, frontend, true, false, report);
    let mut is_open = bindings
        .iter()
        .all(|binding| binding.tls.is_none() && !binding.is_unsafe);
    for section in &sections {
        section.all("stats uri");
        section.all("stats enable");
        section.all("mode");
        for line in &section.lines {
            let has = |words: &[&str]| line.words.iter().take(3).any(|word| words.contains(word));
            if has(&[
                "auth",
                "deny",
                "reject",
                "block",
                "tarpit",
                "silent-drop",
                "scope",
            ]) && line.words[0] != "acl"
            {
                line.report(Level::Note, "this does not carry over, so every local client can read the status page, and no other; set `admin.token_file`");
                is_open = false;
            } else if has(&["monitor-uri", "return"]) {
                line.report(
                    Level::Note,
                    "the admin address has /healthz and /readyz in its place",
                );
            }
        }
    }
    let Some(address) = bindings
        .first()
        .and_then(|binding| binding.addresses().into_iter().next())
    else {
        return;
    };
    if top.get("admin").is_some() {
        return frontend.header.report(
            Level::Note,
            "there is one `admin.address`, for both the status page and /metrics",
        );
    }
    let is_local = address.starts_with("127.") || address.starts_with("[::1]");
    let mut admin = Table::of("address", address);
    admin.set_unless("public_status", is_open && !is_local, false);
    top.set("admin", admin);
    frontend.header.report(Level::Note, "its first address became `admin.address`, in plain HTTP and open to every local client: the status page is at /, and metrics at /metrics");
}
