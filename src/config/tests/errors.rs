//! Each mistake gives one error, which names the key and the fix.

use super::*;

#[track_caller]
pub(super) fn refused(text: &str, key: &str, part: &str) {
    let error = read(text).expect_err(text);
    let [message] = &error.messages()[..] else {
        panic!("wanted one error for:\n{text}\n{error}");
    };
    assert!(
        message.contains(&format!("{key}: ")) && message.contains(part),
        "{text}\n{message}"
    );
    assert!(error.to_string().contains("/etc/lb/lb.toml:"), "{error}");
}

#[test]
#[rustfmt::skip]
fn listeners() {
    for (protocol, lines, key, part) in [
        ("htpt", "max_body_size = 1", "protocol", "did you mean \"http\"?"),
        ("tcp", "address = '127.0.0.1:0'", "address", "1 to 65535"),
        ("tcp", "address = '127.0.0.1'", "address", "has no port"),
        ("tcp", "address = 8080", "address", "\"0.0.0.0:8080\""),
        ("tcp", "address = 'localhost:80'", "address", "\"127.0.0.1:80\""),
        ("tcp", "address = '::1:8080'", "address", "\"[::1]:8080\""),
        ("tcp", "address = '127.0.0.1:90-80'", "address", "80-90"),
        ("tcp", "address = []", "address", "empty"),
        ("tcp", "address = ['127.0.0.1:80-90', '127.0.0.1:90']", "address[1]", "overlaps 127.0.0.1:80-90"),
        ("tcp", "address = ['0.0.0.0:80', '127.0.0.1:80']", "address[1]", "overlaps"),
        ("tcp", "address = ['127.0.0.1:70-99', '127.0.0.2:71', '0.0.0.0:80']", "address[2]", "70-99"),
        ("tcp", "address = '0.0.0.0:9190'", "address", "admin"),
        ("tcp", "pool = 'pp'", "pool", "did you mean \"p\"?"),
        ("tcp", "pool = 'other'", "pool", "[pools.other]"),
        ("tcp", "port = 80", "port", "part of `address`"),
        ("tcp", "replies = 1", "replies", "for udp listeners"),
        ("tcp", "debug_headers = true", "debug_headers", "for http, https listeners"),
        ("tcp", "preserve_source = true", "preserve_source", "forwarding = \"kernel\""),
        ("tcp", "allow = ['10.0.0.0/33']", "allow[0]", "not a network"),
        ("tcp", "idle_timeout = '0s'", "idle_timeout", "from 1ms to 365d"),
        ("tcp", "max_connections = '10'", "max_connections", "write 10, without quotes"),
        ("tcp", "max_connections = 99999999999999999999", "max_connections", "out of range"),
        ("tcp", "interval = '1s'", "interval", "belongs in pools.NAME.check"),
        ("udp", "routes = [{ pool = 'p' }]", "routes", "this listener is udp"),
        ("udp", "accept_proxy_protocol = '::1'", "accept_proxy_protocol", "this listener is udp"),
        ("http", "forwarding = 'kernel'", "forwarding", "tcp and udp"),
        ("http", "max_header_size = 100", "max_header_size", "from 1KiB to 1MiB"),
        ("http", "max_body_size = '10m'", "max_body_size", "\"10MiB\""),
        ("http", "max_body_size = -1", "max_body_size", "out of range"),
        ("http", "tls.certificates = { chain = 'a' }", "tls", "for tls, https listeners"),
        ("https", "", "listeners.l", "`tls.certificates` is missing"),
        ("https", "tls = true", "tls", "tls.certificates = [{ chain"),
        ("https", "tls.certificates = []", "certificates", "empty"),
        ("https", "tls = { certificates.chain = 'a', client_auth = 'optional' }", "client_auth", "client_ca"),
        ("https", "tls = { certificates.chain = 'a', min_version = 1.3 }", "min_version", "\"1.3\""),
    ] {
        refused(&file(protocol, lines, ""), key, part);
    }
}

#[test]
#[rustfmt::skip]
fn routes() {
    for (keys, key, part) in [
        ("host = 'a'", "routes[0]", "`pool` or `redirect`"),
        ("pol = 'p'", "pol", "did you mean `pool`?"),
        ("pool = 'p', redirect.to = '/'", "redirect", "cannot go with `pool`"),
        ("pool = 'p', host = 'a.*.b'", "host", "first or the last"),
        ("pool = 'p', host = 'a:80'", "host", "port"),
        ("pool = 'p', host_regex = '('", "host_regex", "unclosed group"),
        ("pool = 'p', path = 'api'", "path", "\"/api\""),
        ("pool = 'p', path = '/api/*'", "path", "no wildcard"),
        ("pool = 'p', path = '/a', path_regex = 'b'", "path_regex", "cannot go with `path`"),
        ("pool = 'p', path_exact = '/a', strip_prefix = true", "strip_prefix", "no prefix"),
        ("pool = 'p', host = 'A' }, { pool = 'p', host = ['b', 'a.']", "routes[1]", "routes[0] already"),
        ("pool = 'p', request_headers.set.Content-Length = '1'", "Content-Length", "framing"),
        ("pool = 'p', response_headers.remove = 'connection'", "remove", "framing"),
        ("pool = 'p', request_headers.remove = 'Host'", "remove", "needs its `Host`"),
        ("pool = 'p', request_headers.set = { A = '1', a = '2' }", "set.a", "twice"),
        ("pool = 'p', request_headers.set.A = \"1\\r\\nB: 2\"", "set.A", "line breaks"),
        ("redirect.to = 'https://{hots}/'", "to", "{host}"),
        ("redirect = { to = '/', status = 304 }", "status", "not a redirect"),
        ("redirect.to = '/', request_headers.set.A = '1'", "request_headers", "no request"),
    ] {
        refused(&file("http", &format!("routes = [{{ {keys} }}]"), ""), key, part);
    }
    refused(&file("tcp", "routes = { pool = 'p', path = '/' }", ""), "path", "this listener is tcp");
}

#[test]
#[rustfmt::skip]
fn pools() {
    for (protocol, lines, key, part) in [
        ("tcp", "servers = ['a:1', ' A:1']", "servers[1]", "already has a server \"a:1\""),
        ("tcp", "servers = ['127.0.0.1']", "servers[0]", "port range"),
        ("tcp", "servers = ['http://a:1/']", "servers[0]", "\"a:1\""),
        ("tcp", "servers = ['10.0.0.256:1']", "servers[0]", "neither"),
        ("tcp", "servers = ['srv://a:1']", "servers[0]", "\"srv://a\""),
        ("tcp", "servers = { address = 'srv://a', weight = 1 }", "weight", "SRV records give"),
        ("tcp", "servers = ['fe80::1%eth0:1']", "servers[0]", "\"[fe80::1%eth0]:1\""),
        ("tcp", "servers = ['[fd00::1%eth0]:1']", "servers[0]", "\"[fd00::1]:1\""),
        ("tcp", "servers = ['[fe80::1%]:1']", "servers[0]", "name or index"),
        ("tcp", "servers = ['[fe80::1%eth0]']", "servers[0]", "port range"),
        ("tcp", "servers = [1]", "servers[0]", "\"127.0.0.1:9001\""),
        ("tcp", "servers = { address = 'a:1', weight = 1001 }", "weight", "from 0 to 1000"),
        ("tcp", "servers = { address = 'a:1', name = \"a\\nb\" }", "name", "control"),
        ("tcp", "strategy = 'leastconn'", "strategy", "did you mean \"least_connections\"?"),
        ("tcp", "hash_key = 'source_ip'", "hash_key", "strategy = \"hash\""),
        ("tcp", "strategy = 'hash'\nhash_key = 'path'", "hash_key", "needs HTTP"),
        ("tcp", "sticky.by = 'cookie'", "by", "needs HTTP"),
        ("tcp", "sticky = { by = 'source_ip', name = 'a' }", "name", "only a cookie"),
        ("tcp", "response_timeout = '1s'", "response_timeout", "needs HTTP"),
        ("tcp", "http_version = '2'", "http_version", "needs HTTP"),
        ("tcp", "retries = 101", "retries", "from 0 to 100"),
        ("tcp", "tls = true", "tls", "tls = {}"),
        ("tcp", "tls.key = 'a'", "key", "chain"),
        ("udp", "breaker = {}", "breaker", "udp listener `l`"),
        ("udp", "tls = {}", "tls", "udp listener `l`"),
        ("udp", "proxy_protocol = 'v2'", "proxy_protocol", "udp listener `l`"),
        ("http", "retry_status = [600]", "retry_status[0]", "100 to 599"),
        ("http", "sticky = { by = 'cookie', name = 'a;b' }", "name", "not a cookie name"),

        ("tcp", "check.interval = 5", "interval", "\"5s\""),
        ("tcp", "check.interval = '9ms'", "interval", "from 10ms"),
        ("tcp", "check.interval = '366d'", "interval", "to 365d"),
        ("tcp", "check.interval = '-1s'", "interval", "negative"),
        ("tcp", "check.timeout = '6s'", "timeout", "above the interval"),
        ("tcp", "check.path = '/'", "path", "type = \"http\""),
        ("tcp", "check.rise = 2", "rise", "`healthy_threshold`"),
        ("tcp", "check = { type = 'htp', path = '/' }", "type", "did you mean \"http\"?"),
        ("tcp", "check = { type = 'none', port = 1 }", "port", "no probes"),
        ("tcp", "check = { type = 'ping', port = 1 }", "port", "this check is ping"),
        ("tcp", "check = { send = 'a', send_hex = '00' }", "send_hex", "cannot go with"),
        ("tcp", "check.send_hex = 'abc'", "send_hex", "two digits"),
        ("tcp", "check.expect = ''", "expect", "empty"),
        ("udp", "check = { ping = true, expect = 'a' }", "ping", "no ping"),
        ("http", "check = { method = 'head', expect = 'a' }", "expect", "no body"),
        ("http", "check.headers.Host = 'a'", "Host", "use `host`"),
        ("http", "check.status = []", "status", "empty"),

        ("http", "breaker.failure_rate = 10", "failure_rate", "window"),
        ("http", "breaker = { window = 10, failure_rate = 10 }", "window", "{ calls = 100 }"),
        ("http", "breaker = { window.calls = 9, failure_rate = nan }", "failure_rate", "out of range"),
        ("http", "breaker.window = {}", "window", "no size"),
        ("http", "breaker.window.calls = 100001", "calls", "to 100000"),
        ("http", "breaker.max_open_duration = '1s'", "max_open_duration", "below open_duration, 30s"),
        ("tcp", "breaker.failure_status = 500", "failure_status", "needs HTTP"),
    ] {
        refused(&file(protocol, "", lines), key, part);
    }
    let mixed = file("tcp", "address = '127.0.0.1:80-90'", "servers = ['a', 'b:1']");
    refused(&mixed, "pools.p", "check.port");
}

#[test]
#[rustfmt::skip]
fn kernel_forwarding() {
    let key = |line: &'static str| line.split(' ').next().unwrap();
    for line in [
        "max_connections = 1", "max_connection_rate = 1", "routes = []",
        "accept_proxy_protocol = '::1'", "header_timeout = '1s'",
    ] {
        refused(&file("tcp", &format!("forwarding = 'kernel'\n{line}"), ""), key(line), "kernel forwarding");
    }
    refused(&file("udp", "forwarding = 'kernel'\nreplies = 1", ""), "replies", "kernel forwarding");
    for line in [
        "retries = 1", "breaker = {}", "tls = {}", "proxy_protocol = 'v1'", "slow_start = '1s'",
        "sticky = { by = 'source_ip' }", "max_connections = 1", "connect_timeout = '1s'",
        "servers = '[fe80::1%eth0]:1'", "idle_timeout = '1s'", "strategy = 'shuffle'", "hash_key = 'path'\nstrategy = 'hash'",
    ] {
        refused(&file("tcp", "forwarding = 'kernel'", line), key(line), "kernel forwarding");
    }
    refused(&file("tcp", "forwarding = 'kernel'", "servers = '[::1]:1'"), "pool", "IPv4 and IPv6");
}

#[test]
#[rustfmt::skip]
fn syntax_and_structure() {
    for (text, key, part) in [
        ("drain_timeout = “5s”", "drain_timeout", "drain_timeout = \"5s\""),
        ("drain_timeout = 5s", "drain_timeout", "drain_timeout = \"5s\""),
        ("admin.address = 127.0.0.1:1", "admin.address", "\"127.0.0.1:1\""),
        ("admin.public_status = True", "admin.public_status", "= true"),
        ("workers =\u{a0}1", "workers", "U+00A0"),
        ("log.access = \"C:\\dir\"", "log.access", "single quotes"),
        ("workers = 1\nworkers = 2", "workers", "already set"),
        ("workers: 1", "", "workers = VALUE"),
        ("[pools.p]\nservers = ['a:1'\nretries = 1\nfail_open = true", "", "not valid TOML"),
        ("", "", "no listener and no pool"),
        ("[pool.p]\nservers = []", "pool", "did you mean `pools`?"),
        ("[pools.p]\nserver = []", "pools.p.server", "did you mean `servers`?"),
        ("[pools.p]", "pools.p", "`servers` is missing"),
        ("[[listeners]]", "listeners", "[listeners.NAME]"),
        ("[pools.\"a\\u001b\"]\nservers = []", "pools.\"a\\u001b\"", "control"),
        ("workers = 0\npools.p.servers = []", "workers", "from 1 to 1024"),
    ] {
        refused(text, key, part);
    }
}

#[test]
fn the_report_in_the_manual_is_the_real_one() {
    let text = file("http", "", "\n[pools.p.check]\ninterval = 5")
        .replace("pools.p", "pools.web")
        .replace("'p'", "'web'");
    let report = parse(&text, Path::new("evenkeel.toml"))
        .unwrap_err()
        .to_string();
    assert!(
        include_str!("../../../docs/configuration.md").contains(&report),
        "{report}"
    );
}

#[test]
fn independent_errors_come_together_in_the_order_of_the_file() {
    let text = file(
        "tpc",
        "deny = 'x'",
        "retries = -1\ncheck = { type = 'x', port = 0 }",
    );
    let lines = |text: &str| -> Vec<String> {
        let messages = read(text).unwrap_err().messages();
        messages
            .iter()
            .map(|message| message.split(':').nth(1).unwrap().into())
            .collect()
    };
    assert_eq!(lines(&text), ["2", "5", "8", "9", "9"]);
    assert_eq!(lines("a = 1s\nb = 2\nc = “x”\n"), ["1", "3"]);
}

#[test]
fn the_report_is_bounded_and_holds_no_control_characters() {
    let servers = format!("\"\\u001b{}\",", "é".repeat(2000)).repeat(200);
    let error = read(&format!("pools.p.servers = [{servers}]")).unwrap_err();
    let report = error.to_string();
    assert_eq!(error.messages().len(), 50);
    assert!(
        report.len() < 50_000 && report.ends_with("errors are shown"),
        "{report}"
    );
    assert!(
        report.contains("lb.toml:1:20") && !report.contains('\u{1b}'),
        "{report}"
    );
}

#[test]
fn flags_are_named_in_their_errors() {
    let errors = |listen: &[&str], servers: &[&str]| {
        let own = |texts: &[&str]| texts.iter().map(|&text| text.into()).collect::<Vec<_>>();
        from_flags(&own(listen), &own(servers))
            .unwrap_err()
            .messages()
            .join("\n")
    };
    let found = errors(
        &["127.0.0.1:80", "tcp://127.0.0.1:0"],
        &["a:1", "a:1", "b\"\n"],
    );
    for part in [
        "tcp://127.0.0.1:80",
        "--listen tcp://127.0.0.1:0: ",
        "--server a:1: ",
        "--server b\"\\n: ",
    ] {
        assert!(found.contains(part), "{found}");
    }
    let found = errors(&[], &[]);
    assert!(
        found.starts_with("--listen: ") && found.contains("\n--server: "),
        "{found}"
    );
}
