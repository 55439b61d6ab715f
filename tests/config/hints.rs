//! Doing what an error proposes gives a file that loads, and that means what was meant.

use std::path::Path;

use super::command::{assert_fix_works, assert_refused, evenkeel, file, route, validate};

#[track_caller]
fn hints(text: &str, wrong: &str, fix: &str) {
    let run = validate(text, &[]);
    assert_refused(&run, &[]);
    assert_fix_works(&run, text, wrong, fix);
}

#[test]
#[rustfmt::skip]
fn the_proposed_protocol_or_type_keeps_the_rest_working() {
    let certificates = "tls.certificates.chain = 'site.pem'";
    for (protocol, other, fix) in [
        ("http", "max_body_size = 1", "https"),
        ("tcp", "", "tls"),
        ("tls", "debug_headers = true", "https"),
    ] {
        let text = file(protocol, &format!("{certificates}\n{other}"), "");
        hints(&text, &format!("protocol = \"{protocol}\""), &format!("«protocol = \"{fix}\"»"));
    }
    hints(&file("http", "", "check = { type = 'tls', path = '/' }"), "type = 'tls'", r#"«type = "https"»"#);
}

#[test]
#[rustfmt::skip]
fn servers() {
    for (wrong, fix) in [
        ("'https://app.test'", "«\"app.test:443\"»\n«tls = {}»"),
        ("'HTTPS://app.test:8443/'", "«\"app.test:8443\"»\n«tls = {}»"),
        ("'https://[::1]'", "«\"[::1]:443\"»\n«tls = {}»"),
        ("'http://app.test/a'", "«\"app.test:80\"»"),
        ("'grpc://app.test:50051'", "«\"app.test:50051\"»\n«http_version = \"2\"»"),
        ("'postgres://db.test/app'", "«\"db.test:5432\"»"),
        ("'9001'", "«\"127.0.0.1:9001\"»"),
        ("'a.test:80 weight=5 backup'", "«{ address = \"a.test:80\", weight = 5, priority = 1 }»"),
    ] {
        hints(&file("http", "", &format!("servers = {wrong}")), wrong, fix);
    }
    hints(&file("http", "", "servers = 'a.test'\ntls = {}"), "'a.test'", "«\"a.test:443\"»");
    hints(&file("http", "", "servers = { address = 'a:1', backup = true }"), "backup = true", "«priority = 1»");
}

#[test]
#[rustfmt::skip]
fn addresses_to_listen_on() {
    for (wrong, fix) in [
        ("'localhost'", "127.0.0.1:8080"),
        ("'http://localhost:8000'", "127.0.0.1:8000"),
        ("'https://0.0.0.0'", "0.0.0.0:443"),
        ("':8081'", "127.0.0.1:8081"),
    ] {
        hints(&file("http", &format!("address = {wrong}"), ""), wrong, &format!("«\"{fix}\"»"));
    }
}

#[test]
#[rustfmt::skip]
fn hosts_and_paths() {
    for (wrong, fix) in [
        ("path = '*.php'", r"path_regex = '\.php$'"),
        ("path = '*.{jpg,png}'", r"path_regex = '\.(jpg|png)$'"),
        ("path = '.php'", r"path_regex = '\.php$'"),
        (r"path = '\.php$'", r"path_regex = '\.php$'"),
        (r"path = '~* \.(gif|jpe?g)$'", r"path_regex = '(?i)\.(gif|jpe?g)$'"),
        ("path = '^/api'", "path_regex = '^/api'"),
        ("path = '/api*'", "path_regex = '^/api'"),
        ("path = '/api/.*'", "path_regex = '^/api/.*'"),
        ("path = '/a/*/b/*'", "path_regex = '^/a/.*/b/'"),
        ("path = 'api/*'", r#"path = "/api/""#),
        ("path = '*'", r#"path = "/""#),
        ("path = '= /a'", r#"path_exact = "/a""#),
        ("path = '^~ /a'", r#"path = "/a""#),
        ("path = 'https://a.test/b'", r#"host = "a.test", path = "/b""#),
        (r"host = '~^www\d+$'", r"host_regex = '^www\d+$'"),
    ] {
        hints(&route(wrong), wrong, &format!("«{fix}»"));
    }
    hints(&route("host = '.a.test'"), "'.a.test'", r#"«["a.test", "*.a.test"]»"#);
    hints(&route("host = 'a.test b.test'"), "'a.test b.test'", r#"«["a.test", "b.test"]»"#);
}

#[test]
#[rustfmt::skip]
fn checks() {
    for (protocol, wrong, fix) in [
        ("http", "expect = 200", "«status = 200»"),
        ("http", "expect = [200, 204]", "«status = [200, 204]»"),
        ("tcp", "expect = 220", "expect = «\"220\"»"),
        ("http", "path = 'HEAD /up HTTP/1.1'", r#"«method = "HEAD", path = "/up"»"#),
    ] {
        hints(&file(protocol, "", &format!("check = {{ {wrong} }}")), wrong, fix);
    }
}

#[test]
#[rustfmt::skip]
fn other_values() {
    for (wrong, fix) in [
        ("log.access = false", ""),
        ("workers = 'auto'", ""),
        ("admin.address = 'off'", "admin.address = «\"none\"»"),
        ("admin.public_status = yes", "«admin.public_status = true»"),
    ] {
        hints(&format!("{wrong}\n{}", file("tcp", "", "")), wrong, fix);
    }
    hints(&file("tcp", "", "retries = 1;"), ";", "");
    hints(&file("tcp", "idle_timeout = 0", ""), "= 0", "= '«365d»'");
    hints(&file("tcp", "", "strategy = 'roundrobin'"), "'roundrobin'", "«\"weighted_round_robin\"»");
}

#[test]
fn listen_flags_are_answered_with_a_full_url() {
    // The second server is wrong, so that nothing is started.
    let run = |url: &str| evenkeel(Path::new("/"), &["run", "--listen", url, "--server", "a:0"]);
    for (wrong, fix) in [
        (":8081", "tcp://127.0.0.1:8081"),
        ("8081", "tcp://127.0.0.1:8081"),
        ("localhost:8081", "tcp://127.0.0.1:8081"),
        ("http://:8081", "http://127.0.0.1:8081"),
        ("udp://localhost", "udp://127.0.0.1:8080"),
    ] {
        assert_refused(&run(wrong), &["error: --listen", &format!(" {fix}")]);
        assert!(!run(fix).stderr.contains("--listen"), "{fix}");
    }
}
