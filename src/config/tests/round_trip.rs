//! Properties over generated files.

use std::cell::Cell;

use proptest::{
    prelude::{Strategy, any, prop, prop_assert, prop_assert_eq},
    sample::{Index, select, subsequence},
    test_runner::{Config as Settings, RngAlgorithm, TestRng, TestRunner},
};

use super::*;

/// Lines that are each sound somewhere, with `|` between the choices of value.
const TOP: &str = r#"workers = 3
drain_timeout = '0s' | '1h 1ms'
upgrade_timeout = '0s' | '1h'
admin.address = 'none' | '[::1]:9'
admin.socket = 'run/a b'
admin.token_file = '../t"'
admin.public_status = true
log = { level = 'WARN', format = 'json', access = 'stdout' } | { access = './stdout' }
dns = { nameservers = ['127.0.0.1', '[::1]:54'] } | { refresh = '1.5s', hold = '0s' }"#;

const LISTENER: &str = r#"idle_timeout = '75s' | '1d'
max_connections = 4294967295
max_connection_rate = 7
max_connections_per_client = 3
rate_limit = { rate = 5 } | { rate = 1, per = '1h', burst = 9, by = 'header:X-Key' } | { rate = 2, by = 'cookie:Id' }
allow = [] | ['10.0.0.1/8', '::1']
deny = '::ffff:1.2.3.0/120'
accept_proxy_protocol = '127.0.0.1'
forwarding = 'kernel' | 'proxy' | 'proxy'
preserve_source = true
balance = 'datagram'
replies = 0 | 2
header_timeout = '1234567us'
max_header_size = 1025 | '1MiB'
max_body_size = 0 | '60MB'
trusted_proxies = ['fd00::/8']
debug_headers = true
compress = true
routes = [{ host = ['*.a', 'b.*', '::1'], host_regex = '\.c$', pool = 'p' }, { pool = 'p' }] | [{ path = '/é', strip_prefix = true, pool = 'p', request_headers = { set = { b = 'é', 'C.d' = '"' }, remove = 'E' } }] | [{ path_exact = '/a', redirect = { to = '{path}?{host}{uri}', status = 302 }, response_headers.set.A = '' }, { path_regex = '"', pool = 'p' }]"#;

const POOL: &str = r#"strategy = 'hash' | 'hash' | 'failover' | 'shuffle'
hash_key = 'path' | 'header:X-A' | 'cookie:Id' | 'source_ip'
sticky = { by = 'source_ip', ttl = '1s' } | { by = 'cookie', name = 'Id' }
slow_start = '0s' | '5s'
fail_open = false
on_unhealthy = 'close'
connect_timeout = '1s'
response_timeout = '2s'
idle_timeout = '0s'
retries = 0
retry_status = [502, '4XX', '500-501']
max_connections = 9
proxy_protocol = 'v1' | 'V2'
http_version = '2'
tls = {} | { ca = 'ca', server_name = 'A.b', chain = 'c', key = 'k' } | { verify = false, server_name = '::1' }
check.type = 'tcp' | 'syn' | 'tls' | 'udp' | 'ping' | 'http' | 'https' | 'grpc' | 'none' | 'redis'
check.interval = '10ms' | '1m'
check.timeout = '5ms' | '10s'
check.healthy_threshold = 1
check.unhealthy_threshold = 100
check.port = 65535
check.source = '::1'
check.initial = 'healthy'
check.send = '' | " a\r\n\u007f" | "é\t\\"
check.send_hex = 'ff00'
check.expect = ' ok '
check.expect_hex = '41' | '00'
check.ping = true | false
check.method = 'head' | 'POST'
check.path = '/a b?c=é'
check.host = 'A.test:8'
check.status = 204
check.headers = { b = '1', A = '2', C = '3' }
check.user_agent = ''
check.service = 'a.B'
check.steps = [{ send = "a\n" }, { send_hex = 'ff', expect_regex = '\xff+' }] | { expect_hex = '41' }
check.unhealthy_interval = '30s'
check.http_version = '2'
check.drain_status = 404
check.weight_header = 'X-Weight'
check.role = 'replica'
check.password_env = 'A'
check.tls = { verify = false }
breaker.consecutive_failures = 0
breaker.window = { calls = 7 } | { duration = '1m' }
breaker.minimum_calls = 20
breaker.failure_rate = 12.5 | 1e-9 | 10
breaker.slow_call_duration = '1s'
breaker.slow_call_rate = 99.9
breaker.open_duration = '1s'
breaker.max_open_duration = '1m'
breaker.half_open_calls = 1
breaker.half_open_rule = 'rate'
breaker.half_open_timeout = '1s'
breaker.failure_status = [] | 500
breaker.ignore_status = '4xx'
breaker.recover_on_check = false
breaker.max_open_percent = 0"#;

const PROTOCOLS: &[&str] = &[
    "protocol = 'tcp'",
    "protocol = 'udp'",
    "protocol = 'http'",
    "protocol = 'tls'\ntls.certificates.chain = 'a'",
    "protocol = 'https'\ntls = { certificates = [{ chain = 'a', key = 'b' }], client_ca = 'c', \
     client_auth = 'optional', min_version = '1.3' }",
];

fn lines(all: &'static str) -> impl Strategy<Value = String> {
    let all: Vec<_> = all.lines().collect();
    let sizes = 0..=all.len();
    (subsequence(all, sizes), any::<[Index; 8]>()).prop_map(|(lines, picks)| {
        let line = |(line, pick): (&&str, &Index)| {
            let (key, values) = line.split_once(" = ").unwrap();
            format!(
                "{key} = {}\n",
                pick.get(&values.split(" | ").collect::<Vec<_>>())
            )
        };
        lines.iter().zip(picks.iter().cycle()).map(line).collect()
    })
}

fn files() -> impl Strategy<Value = String> {
    let listener = || {
        (
            select(PROTOCOLS),
            select(&["pool = 'p'", "pool = 'p'", ""][..]),
            lines(LISTENER),
        )
    };
    let servers = select(
        &[
            "[]",
            "['A.test:1', 'srv://b', { address = '127.0.0.1:2', name = 'é\"', weight = 0, priority = 3 }]",
            "['127.0.0.2', 'a']",
        ][..],
    );
    let parts = (lines(TOP), listener(), listener(), servers, lines(POOL));
    parts.prop_map(|(top, a, b, servers, pool)| {
        format!(
            "{top}[listeners.a]\naddress = '127.0.0.1:80-81'\n{}\n{}\n{}\
             [listeners.'b.é']\naddress = ['[::1]:90-99', '127.0.0.1:90']\n{}\n{}\n{}\
             [pools.p]\nservers = {servers}\n{pool}",
            a.0, a.1, a.2, b.0, b.1, b.2
        )
    })
}

fn runner(cases: u32) -> TestRunner {
    let settings = Settings {
        cases,
        failure_persistence: None,
        ..Settings::default()
    };
    TestRunner::new_with_rng(settings, TestRng::deterministic_rng(RngAlgorithm::ChaCha))
}

/// Drops the lines that errors point at, as a user would, until the file loads.
fn mend(text: &str) -> Option<Config> {
    let mut lines: Vec<_> = text.lines().collect();
    for _ in 0..5 {
        match read(&lines.join("\n")) {
            Ok(config) => return Some(config),
            Err(error) => error.messages().iter().for_each(|message| {
                lines[message.split(':').nth(1).unwrap().parse::<usize>().unwrap() - 1] = "";
            }),
        }
    }
    None
}

#[test]
fn what_is_printed_loads_to_an_equal_configuration() {
    let loaded = Cell::new(0);
    let result = runner(500).run(&files(), |text| {
        if let Some(config) = mend(&text) {
            loaded.set(loaded.get() + 1);
            let printed = config.to_toml();
            let again = parse(&printed, Path::new("/elsewhere/lb.toml"));
            prop_assert_eq!(
                again.map_err(|error| error.to_string()),
                Ok(config),
                "{}",
                printed
            );
        }
        Ok(())
    });
    result.unwrap();
    assert!(loaded.get() > 300, "only {} files loaded", loaded.get());
}

#[test]
fn a_damaged_file_gives_a_report_and_no_panic() {
    let scraps = [
        "",
        "\n",
        "\r",
        "\"",
        "'",
        "[",
        "]",
        "{",
        "}",
        "=",
        ".",
        "é",
        "\u{301}",
        "\t",
        "\0",
        "-",
        "9999999999",
        ":",
        "*",
    ];
    let edits = prop::collection::vec((any::<Index>(), 0..4usize, select(scraps.to_vec())), 1..6);
    let result = runner(500).run(&(files(), edits), |(mut text, edits)| {
        for (at, length, scrap) in edits {
            let start = text.floor_char_boundary(at.index(text.len()));
            text.replace_range(start..text.floor_char_boundary(start + length), scrap);
        }
        if let Err(error) = read(&text) {
            prop_assert!(error.to_string().starts_with("error: "));
        }
        Ok(())
    });
    result.unwrap();
}
