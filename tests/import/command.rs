//! The command: its output, its exit codes, and input that is odd or too much.

use std::fs;

use crate::{import, launch, sample, support::*};

const SITE: &str =
    "defaults\n mode http\nfrontend web\n bind 127.0.0.1:8080\n default_backend app\n";
const APP: &str = "backend app\n server a 127.0.0.1:9001\n";

#[test]
fn every_sample_imports_and_passes_strict_validation() {
    let folder = format!("{}/tests/import/files", env!("CARGO_MANIFEST_DIR"));
    let paths = Vec::from_iter(
        fs::read_dir(folder)
            .unwrap()
            .map(|entry| entry.unwrap().path()),
    );
    assert!(paths.len() >= 12);
    for path in paths {
        let imported = import(read_text(&path)).success();
        launch(&imported.stdout)
            .cli(&["validate", "--strict"])
            .success();
    }
}

#[test]
fn the_manuals_example_is_what_the_command_writes() {
    let page = read_text(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/migrating.md"));
    let block = |language| {
        page.split(&format!("```{language}\n"))
            .nth(1)
            .unwrap()
            .split("```")
            .next()
            .unwrap()
    };
    assert_eq!(import(block("haproxy")).success().stdout, block("toml"));
}

#[test]
fn line_ends_and_encodings_change_nothing() {
    let text = sample("nextcloud");
    let wanted = import(&text).success().stdout;
    let utf16: Vec<u8> = format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for bytes in [
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.replace("    ", "\t").into(),
        utf16,
    ] {
        assert_eq!(import(bytes).success().stdout, wanted);
    }
}

#[test]
fn a_file_that_cannot_be_read_exits_2_with_the_cause_and_no_output() {
    let large = "#\n".repeat(1 << 20) + SITE;
    for (text, cause) in [
        ("", "starts with a section"),
        (
            "server {\n listen 80;\n}",
            ":1: an HAProxy file starts with a section",
        ),
        ("global\n user \"root\n", ":2: a \" is not closed"),
        (
            "frontend web from other\n",
            "no `defaults` section above has this name",
        ),
        (
            "backend a\nbackend a\n",
            ":2: an earlier backend has this name",
        ),
        (".if 1\nglobal\n", ":1: this .if has no .endif"),
        (&large, "larger than 2MiB"),
    ] {
        let output = import(text).exits(2);
        assert!(output.stderr.contains(cause), "{}", output.stderr);
        assert_eq!(output.stdout, "");
    }
    let missing = temp_dir().path().join("missing.cfg");
    let output = evenkeel(&["import", "haproxy", missing.to_str().unwrap()]).exits(2);
    assert!(output.stderr.contains("missing.cfg"));
}

#[test]
fn each_line_that_is_left_out_is_named_in_both_outputs() {
    let output = import(format!(
        "global\n daemon\n{SITE} use-server a if TRUE\n errorfile 503 /a.http\n{APP}"
    ))
    .exits(1);
    for text in [output.stdout, output.stderr] {
        for wanted in [
            "daemon (2)",
            "error: line 8: `use-server a if TRUE`",
            "note: line 9: `errorfile 503 /a.http`",
        ] {
            assert!(text.contains(wanted), "{text}");
        }
    }
}

#[test]
fn a_restriction_that_is_lost_comments_out_its_listener_and_no_other() {
    let other = "listen other\n bind 127.0.0.1:8081\n server b 127.0.0.1:9002\n";
    for (in_frontend, in_backend) in [
        ("http-request auth unless { http_auth(staff) }", ""),
        ("http-request deny if { src -f blocked.lst }", ""),
        ("http-request deny if { path_sub .. }", ""),
        ("http-request lua.check", ""),
        (r"http-request deny if { path_reg \<script }", ""),
        (
            "http-request redirect location /login unless { ssl_c_s_dn(cn) admin }",
            "",
        ),
        ("tcp-request connection reject if { src_get_gpc0 gt 0 }", ""),
        (
            "use_backend nobody if { src -f blocked.lst }\nbackend nobody",
            "",
        ),
        ("filter spoe engine waf config waf.conf", ""),
        ("reqideny ^User-Agent:\\ bot", ""),
        ("", "http-request deny unless { req.body -m sub ok }"),
        ("", "http-response deny if { status 500 }"),
    ] {
        let toml = import(format!("{SITE} {in_frontend}\n{APP} {in_backend}\n{other}"))
            .exits(1)
            .stdout;
        assert!(
            toml.contains("\n# [listeners.web]\n") && toml.contains("\n[listeners.other]\n"),
            "{toml}"
        );
        let checked = launch(&toml).cli(&["validate", "--strict"]).success();
        assert!(checked.stdout.contains("1 listener,"), "{toml}");
    }
}

#[test]
fn secrets_are_in_no_message() {
    let rules = " stats auth admin:swordfish\n http-request deny unless { hdr(x-api-key),sha1 swordfish }\n";
    let output = import(format!(
        "userlist staff\n user a insecure-password swordfish\n{SITE}{rules}{APP}"
    ))
    .exits(1);
    assert!(!output.text().contains("swordfish"), "{}", output.text());
}

#[test]
fn values_stay_text_in_keys_and_comments() {
    let odd = r#"a\n[pools.added]\r\x1b\"\'\\"#;
    let text =
        format!("{SITE} http-request return string {odd} if METH_PUT\n unknown {odd}\n{APP}");
    let output = import(text).exits(1);
    assert!(!output.text().contains(['\r', '\x1b']));
    let file: toml::Table = output.stdout.parse().unwrap();
    assert_eq!(
        Vec::from_iter(file["pools"].as_table().unwrap().keys()),
        ["app"]
    );
    let body = &file["listeners"]["web"]["routes"][0]["respond"]["body"];
    assert_eq!(body.as_str(), Some("a\n[pools.added]\r\x1b\"'\\"));
}

#[test]
fn variables_are_named_and_not_looked_up() {
    let text = r#"global
 setenv FRONT 127.0.0.1
listen web
 mode http
 bind "${FRONT}:${IMPORT_PORT-8080}"
 http-request return string '${HOME}' if { path /text }
 server a ${IMPORT_HOST}:9001
"#;
    let toml = import(text).success().stdout;
    for wanted in [
        "expand_env = true",
        "\"127.0.0.1:${IMPORT_PORT:-8080}\"",
        "\"${IMPORT_HOST}:9001\"",
        "\"$${HOME}\"",
    ] {
        assert!(toml.contains(wanted), "{toml}");
    }
    launch(&toml)
        .env("IMPORT_HOST", "127.0.0.1")
        .cli(&["validate", "--strict"])
        .success();
}

#[test]
fn many_plain_rules_give_as_many_routes() {
    for test in [
        "hdr(host) -i www.N.test",
        "hdr_dom(host) -i siteN.test",
        "path_beg /appN/",
        "path_sub /N/",
        "hdr(x-N) on",
        "hdr_dom(host) -i siteN.test } { path_beg /appN/",
    ] {
        let rule = |at: usize| {
            format!(
                " use_backend pool{} if {{ {} }}\n",
                at % 2,
                test.replace('N', &at.to_string())
            )
        };
        let pools =
            "backend pool0\n server a 127.0.0.1:9002\nbackend pool1\n server a 127.0.0.1:9003\n";
        let toml = import(format!(
            "{SITE}{}{APP}{pools}",
            String::from_iter((0..90).map(rule))
        ))
        .success()
        .stdout;
        assert!(toml.lines().count() < 130, "{toml}");
    }
}

#[test]
fn rules_that_multiply_are_refused_within_a_bound() {
    let rule =
        |at| format!(" http-request set-header X-{at} on if {{ hdr(x-if-{at}) -m found }}\n");
    let output = import(format!(
        "{SITE}{}{APP}",
        String::from_iter((0..40).map(rule))
    ))
    .exits(1);
    assert!(
        output.stderr.contains("its rules combine in too many ways"),
        "{}",
        output.stderr
    );
    assert!(output.stdout.len() < 2000 && output.stdout.contains("# [listeners.web]"));
}
