//! Files that load and then misbehave draw a warning, whose fix works.

use super::command::{assert_clean, assert_fix_works, evenkeel, file, route, validate};

#[track_caller]
fn warns(text: &str, key: &str, wrong: &str, fix: &str) {
    let run = validate(text, &[]);
    assert_eq!(run.code, Some(0), "{text}\n{}", run.stderr);
    let title = run.stderr.lines().next().unwrap_or_default();
    assert!(
        title.starts_with("warning: ") && title.contains(&format!("{key}: ")),
        "{text}\n{}",
        run.stderr
    );
    assert!(run.stderr.contains("lb.toml:"), "{}", run.stderr);
    assert_eq!(run.stderr.matches("warning: ").count(), 1, "{}", run.stderr);
    assert_fix_works(&run, text, wrong, fix);
}

#[test]
fn only_strict_turns_a_warning_into_a_failure() {
    let text = route("host = '_'");
    assert!(validate(&text, &[]).stdout.contains("is valid"));
    let printed = validate(&text, &["--print"]);
    assert!(printed.stdout.starts_with("workers") && printed.stderr.starts_with("warning: "));
    let strict = validate(&text, &["--strict"]);
    assert_eq!((strict.code, strict.stdout.as_str()), (Some(2), ""));
    assert!(strict.stderr.starts_with("warning: "), "{}", strict.stderr);
}

#[test]
#[rustfmt::skip]
fn redirects() {
    for (wrong, fix) in [
        ("https://$host$request_uri", r#"«to = "https://{host}{uri}"»"#),
        ("https://$server_name$uri$is_args$args", r#"«to = "https://{host}{uri}"»"#),
        ("$scheme://www.a.test:$server_port$uri", r#"«to = "http://www.a.test:80{path}"»"#),
        ("https://${host}{uri}", r#"«to = "https://{host}{uri}"»"#),
        ("https://%[hdr(host)]%[capture.req.uri]", r#"«to = "https://{host}{uri}"»"#),
        ("https://a.test/$1", "to = 'https://a.test«{path}»'"),
        ("www.a.test{uri}", r#"«to = "https://www.a.test{uri}"»"#),
        ("http://{host}{uri}", "to = 'https://{«host»}{uri}'"),
    ] {
        let wrong = format!("to = '{wrong}'");
        warns(&route(&format!("redirect.{wrong}")), "redirect.to", &wrong, fix);
    }
    for to in ["https://a.test/$metadata?$top=1", "/new{uri}", "index.html", "http://{host}:81{uri}", "/a%C3%A9%AB"] {
        assert_clean(&route(&format!("redirect.to = '{to}'")));
    }
}

#[test]
#[rustfmt::skip]
fn variables_in_headers_and_checks() {
    for header in [
        "X-Real-IP = '$remote_addr'", "X-Forwarded-For = '$proxy_add_x_forwarded_for'",
        "Host = '$host'", "A = '%[src]'", "A = 'for=$remote_addr'", "A = '$my_variable'",
        "A = '${HOME}'", "A = '%DOWNSTREAM_REMOTE_ADDRESS%'", "A = '{remote_host}'", "A = '%{HTTPS}s'",
    ] {
        let name = header.split(' ').next().unwrap();
        warns(&route(&format!("request_headers.set = {{ {header} }}")), name, header, "");
    }
    warns(&route("response_headers.set = { A = '$http_origin' }"), "A", "A = '$http_origin'", "");
    for line in ["check.host = '$host'", "check.headers.A = 'Bearer ${TOKEN}'"] {
        warns(&file("http", "", line), line.split(' ').next().unwrap(), line, "");
    }
    for value in ["US$5", "pa$$word", "100%", r#"{"a":1}"#, "$2y$10$abc"] {
        assert_clean(&route(&format!("request_headers.set.A = '{value}'")));
    }
}

#[test]
#[rustfmt::skip]
fn hosts_and_paths_of_other_proxies() {
    for (wrong, key, fix) in [
        ("host = '_',", "host", ""),
        ("path = '/*.php',", "path", r"«path_regex = '^/.*\.php$'»,"),
        ("path = '/users/{id}',", "path", "«path_regex = '^/users/[^/]+$'»,"),
        ("path_exact = '/(a|b)$',", "path_exact", "«path_regex = '^/(a|b)$'»,"),
        (r"path_regex = '~* \.php$',", "path_regex", r"«path_regex = '(?i)\.php$'»,"),
        ("host_regex = '~^www',", "host_regex", "«host_regex = '^www'»,"),
    ] {
        warns(&route(&format!("{wrong} strip_prefix = false")), key, wrong, fix);
    }
    for path in ["/v1/users:batch", "/.well-known", "/~ann", "/c++", "/$metadata"] {
        assert_clean(&route(&format!("path = '{path}'")));
    }
}

#[test]
#[rustfmt::skip]
fn files_that_the_process_creates() {
    for (wrong, fix) in [
        ("log.access = 'off'", ""),
        ("log.access = 'None'", ""),
        ("admin.socket = 'off'", ""),
        ("log.access = 'on'", r#"log.«access = "stdout"»"#),
        ("log.access = 'a.log combined'", r#"log.«access = "a.log"»"#),
        ("log.access = 'absent/a.log'", "log.access = '«another»'"),
        ("admin.socket = 'absent/s'", "admin.socket = '«another»'"),
        ("log.access = '~/a.log'", "log.access = './«path»'"),
        ("log.access = '.'", "log.access = './«file»'"),
    ] {
        warns(&format!("{wrong}\n{}", file("tcp", "", "")), wrong.split(' ').next().unwrap(), wrong, fix);
    }
    for path in ["./off", "/dev/null", "stdout"] {
        assert_clean(&format!("log.access = '{path}'\n{}", file("tcp", "", "")));
    }
}

#[test]
#[rustfmt::skip]
fn access_lists() {
    for (others, wrong, key, fix) in [
        ("allow = ['10.0.0.0/8']", "deny = ['0.0.0.0/0']", "deny", ""),
        ("allow = ['10.0.0.0/8', '::1']", "deny = ['0.0.0.0/1', '128.0.0.0/1']", "deny", ""),
        ("allow = ['127.0.0.1', '10.1.0.0/16']", "deny = ['10.0.0.0/8']", "allow[1]", ""),
        ("", "deny = ['0.0.0.0/0']", "deny", r#"«allow = ["10.0.0.0/8"]»"#),
        ("", "allow = ['fd00::/8']", "allow", ""),
        ("", "allow = ['0.0.0.0']", "allow[0]", r#"allow = [«"0.0.0.0/0"»]"#),
    ] {
        warns(&file("tcp", &format!("{others}\n{wrong}"), ""), key, wrong, fix);
    }
    assert_clean(&file("tcp", "allow = '10.0.0.0/8'\ndeny = ['10.0.0.0/16', '::/0']", ""));
    assert_clean(&file("tcp", "address = ['127.0.0.1:80', '[::1]:80']\ndeny = '0.0.0.0/0'", ""));
}

#[test]
#[rustfmt::skip]
fn weights() {
    let pool = |strategy: &str, a: u32, b: u32| file("tcp", "", &format!(
        "strategy = '{strategy}'\nservers = [{{ address = 'a:1', weight = {a} }}, {{ address = 'b:1', weight = {b} }}]"
    ));
    warns(&pool("round_robin", 10, 20), "strategy", "strategy = 'round_robin'", r#"«strategy = "weighted_round_robin"»"#);
    warns(&pool("failover", 10, 20), "strategy", ", weight = 20", "");
    warns(&pool("hash", 0, 0), "servers", "weight = 0", "«weight = 10»");
    assert_clean(&pool("round_robin", 0, 20));
    assert_clean(&pool("round_robin", 5, 5));
}

#[test]
fn a_link_local_server_with_no_zone() {
    let text = file("tcp", "", "servers = ['[fe80::1]:80']");
    warns(
        &text,
        "servers[0]",
        "'[fe80::1]:80'",
        "«\"[fe80::1%eth0]:80\"»",
    );
}

#[test]
fn a_listener_that_leads_nowhere() {
    for protocol in ["http", "tcp", "udp"] {
        let text = file(protocol, "", "").replace("pool = 'p'", "#");
        warns(&text, "listeners.l", "#", r#"«pool = "p"»"#);
    }
}

#[test]
#[rustfmt::skip]
fn servers_that_lead_back_to_the_listener() {
    for (protocol, address, server) in [
        ("http", "127.0.0.1:80", "127.0.0.1:80"),
        ("udp", "0.0.0.0:80", "127.0.0.2:80"),
        ("tcp", "[::]:80", "localhost:80"),
        ("tcp", "127.0.0.1:80", "0.0.0.0:80"),
        ("tcp", "192.0.2.1:80-90", "192.0.2.1:85"),
        ("tcp", "127.0.0.1:80-90", "127.0.0.1"),
    ] {
        let wrong = format!("servers = ['{server}']");
        let text = file(protocol, &format!("address = '{address}'"), &wrong);
        warns(&text, "servers[0]", &wrong, "servers = ['«server».test:1']");
    }
    let chain = |protocol: &str, last: &str| file("tcp", "", &format!(
        "[listeners.m]\nprotocol = '{protocol}'\naddress = '127.0.0.1:81'\npool = 'q'\n[pools.q]\nservers = '{last}'"
    ));
    assert_clean(&chain("tcp", "127.0.0.1:82"));
    assert_clean(&chain("udp", "127.0.0.1:80"));
    assert_eq!(validate(chain("http", "127.0.0.1:80"), &[]).stderr.matches("in a loop").count(), 2);
}

#[test]
#[rustfmt::skip]
fn a_host_that_loses_the_catch_all() {
    let routes = |host: &str, other: &str| file("http", &format!(
        "routes = [\n{{ {host}, path = '/api', pool = 'p' }},\n{{ {other} }},\n#\n]"
    ), "[pools.q]\nservers = []");
    let redirect = r#"redirect = { to = "https://{host}{uri}", status = 308 }"#;
    for (host, other, action) in [
        (r#"host = "a.test""#, redirect, redirect),
        (r#"host_regex = "^a""#, redirect, redirect),
        (r#"host = "a.test""#, &format!("path = '/', {redirect}"), redirect),
        (r#"host = "a.b.test""#, &format!("host = '*.test', {redirect}"), redirect),
        (r#"host = "*.a.test""#, "pool = 'q'", r#"pool = "q""#),
    ] {
        warns(&routes(host, other), host.split(' ').next().unwrap(), "#", &format!("«{{ {host}, {action} }}»"));
    }
    assert_clean(&routes("host = 'a.test'", "pool = 'p'"));
    assert_clean(&routes("host = 'a.test'", &format!("host = 'b.test', {redirect}")));
}

#[test]
#[rustfmt::skip]
fn a_check_that_picks_a_role_while_the_pool_fails_open() {
    for (check, key) in [
        (r#"check = { send = "INFO\r\n", expect = "role:master" }"#, "expect"),
        ("check = { expect_hex = '01' }", "expect_hex"),
        ("check = { type = 'http', port = 8008, status = 200 }", "status"),
        ("check = { type = 'http', port = 8008, path = '/primary' }", "path"),
    ] {
        warns(&file("tcp", "", &format!("#\n{check}")), key, "#", "«fail_open = false»");
        assert_clean(&file("tcp", "", &format!("fail_open = true\n{check}")));
    }
    assert_clean(&file("http", "", "check.status = 200"));
    assert_clean(&file("tcp", "", "check.expect = 'SSH-2.0'"));
}

#[test]
#[rustfmt::skip]
fn checks_that_test_something_else() {
    warns(&file("http", "", "check.expect = '200 OK'"), "expect", "expect = '200 OK'", "«status = 200»");
    warns(&file("tcp", "", r"check.send = 'PING\r\n'"), "send", r"send = 'PING\r\n'", "«send_hex» = '0d0a'");
    let udp = |servers: &str| file("udp", "", &format!("servers = [{servers}]\n#"));
    warns(&udp("'192.0.2.1:1', '192.0.2.1:2'"), "pools.p", "#", "«check.send» = 'a'\n«check.expect» = 'b'");
    assert_clean(&udp("'192.0.2.1:1', '192.0.2.2:1', '127.0.0.1:1', '127.0.0.1:2'"));
}

#[test]
fn text_that_is_not_utf8() {
    let latin1 = |text: &str| text.chars().map(|c| c as u8).collect::<Vec<_>>();
    for key in ["send", "expect"] {
        let wrong = format!("{key} = 'caf\u{e9}\u{93}'");
        let text = file("udp", "", &format!("check.{wrong}")).replace('\n', "\r\n");
        let run = validate(latin1(&text), &[]);
        assert_eq!(run.code, Some(0), "{}", run.stderr);
        assert_fix_works(
            &run,
            &text,
            &wrong,
            &format!("«{key}_hex = \"636166e993\"»"),
        );
    }
    // Only the comment was saved by the other editor.
    let text = file("udp", "", "check.send = 'café'");
    let mixed = [latin1("# café\n"), text.into()].concat();
    assert_eq!(validate(mixed, &["--strict"]).code, Some(0));
}

#[test]
fn the_report_is_bounded() {
    let listener =
        |n| format!("listeners.l{n} = {{ protocol = 'tcp', address = '127.0.0.1:{n}' }}\n");
    let run = validate((1..200).map(listener).collect::<String>(), &[]);
    assert_eq!(run.stderr.matches("warning: ").count(), 50);
    assert!(run.stderr.contains("only the first 50"), "{}", run.stderr);
}

#[test]
fn the_examples_pass_strictly() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    for name in [
        "conf/web.toml",
        "conf/debian/evenkeel.toml",
        "docker/evenkeel.toml",
    ] {
        let run = evenkeel(root, &["validate", "--strict", name]);
        assert_eq!((run.code, run.stderr.as_str()), (Some(0), ""), "{name}");
    }
}

#[test]
fn a_pools_tls_beside_a_check_that_negotiates_its_own() {
    let pool = |check: &str| {
        file(
            "tcp",
            "",
            &format!("tls.verify = false\ncheck.user = 'a'\ncheck.type = '{check}'"),
        )
    };
    for check in ["postgres", "mysql"] {
        warns(
            &pool(check),
            "pools.p.tls",
            "tls.verify",
            "«check.tls».verify",
        );
    }
    assert_clean(&pool("redis"));
}
