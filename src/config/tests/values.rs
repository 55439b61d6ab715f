//! Sound files give the right values.

use std::time::Duration;

use super::*;
use crate::config::units::{parse_duration, parse_size};

fn check(protocol: &str, listener: &str, pool: &str) -> Check {
    sound(&file(protocol, listener, pool)).pools["p"]
        .check
        .clone()
        .unwrap()
}

#[test]
fn durations() {
    for (text, millis, canonical) in [
        ("500ms", 500, "500ms"),
        ("2 s", 2_000, "2s"),
        ("90S", 90_000, "1m30s"),
        ("1m 30s", 90_000, "1m30s"),
        ("1.5 seconds", 1_500, "1s500ms"),
        ("25h", 90_000_000, "1d1h"),
        ("0s", 0, "0s"),
    ] {
        assert_eq!(
            parse_duration(text),
            Ok(Duration::from_millis(millis)),
            "{text}"
        );
        assert_eq!(format_duration(Duration::from_millis(millis)), canonical);
    }
    for text in [
        "",
        "5",
        "s",
        "01:30:00",
        "1 month",
        "2s ago",
        "99999999999999999999s",
    ] {
        assert!(parse_duration(text).is_err(), "{text}");
    }
}

#[test]
fn sizes() {
    for (text, bytes) in [
        ("12", 12),
        ("64KiB", 65_536),
        ("60 mb", 60_000_000),
        ("1.5kB", 1_500),
    ] {
        assert_eq!(parse_size(text), Ok(bytes));
    }
    for text in ["", "KiB", "64K", "-1", "1.2.3MB", "1 bit"] {
        assert!(parse_size(text).is_err(), "{text}");
    }
}

#[test]
fn server_addresses_have_one_spelling() {
    for (text, canonical) in [
        (" 127.0.0.1:80 ", "127.0.0.1:80"),
        ("[0:0::1]:80", "[::1]:80"),
        ("[::ffff:127.0.0.1]:80", "127.0.0.1:80"),
        ("[::1]", "[::1]"),
        ("[FE80:0::1%eth0.7]:80", "[fe80::1%eth0.7]:80"),
        ("[fe80::1%3]", "[fe80::1%3]"),
        ("App.Test.:80", "app.test.:80"),
        ("SRV://_a._tcp.Test", "srv://_a._tcp.test"),
    ] {
        assert_eq!(
            text.parse::<ServerAddress>().unwrap().to_string(),
            canonical
        );
    }
    for text in [
        "", ":80", "80", "::1", "a:0", "a:65536", "a b:1", "a..b:1", "[a]:1", "[::1]1", "srv://",
    ] {
        assert!(text.parse::<ServerAddress>().is_err(), "{text}");
    }
}

#[test]
fn the_default_check_follows_use() {
    for (protocol, pool, kind) in [
        ("http", "", "http"),
        ("http", "tls = {}", "https"),
        ("tcp", "", "tcp"),
        ("tcp", "tls = {}", "tls"),
        ("udp", "", "udp"),
    ] {
        assert_eq!(check(protocol, "", pool).kind.name(), kind);
    }
    let also = |protocol| {
        format!("[listeners.m]\nprotocol = '{protocol}'\naddress = '[::1]:80'\nroutes.pool = 'p'")
    };
    assert_eq!(check("udp", &also("tcp"), "").kind.name(), "tcp");
    assert_eq!(check("tcp", &also("http"), "").kind.name(), "http");
}

#[test]
fn a_pool_stays_valid_when_traffic_is_switched_away() {
    let blue =
        "check.path = '/up'\nsticky.by = 'cookie'\nretry_status = 503\n[pools.green]\nservers = []";
    let [before, after] = ["", "pool = 'green'"].map(|line| sound(&file("http", line, blue)));
    assert_eq!(before.pools["p"], after.pools["p"]);
}

#[test]
fn defaults_that_follow_from_other_keys() {
    assert_eq!(
        check("tcp", "", "check.interval = '1s'").timeout,
        Duration::from_secs(1)
    );
    assert_eq!(
        check("http", "", "check.timeout = '9s'").timeout,
        Duration::from_secs(9)
    );
    let range = "address = '127.0.0.1:3000-3010'";
    assert_eq!(check("tcp", range, "servers = 'a'").port, Some(3000));
    assert_eq!(
        check("tcp", range, "servers = 'a'\ncheck.port = 22").port,
        Some(22)
    );
    assert_eq!(check("tcp", range, "").port, None);

    for (line, expect, ping) in [
        ("", None, Ping::IfAllowed),
        ("check.ping = true", None, Ping::Required),
        ("check.ping = false", None, Ping::Off),
        (
            "check.expect_hex = '0xff 00:0A'",
            Some(vec![255, 0, 10]),
            Ping::Off,
        ),
    ] {
        let send = Some(b"HEALTH CHECK".to_vec());
        assert_eq!(
            check("udp", "", line).kind,
            CheckKind::Udp(Exchange { send, expect }, ping)
        );
    }

    let config = sound(&file(
        "tcp",
        "",
        "breaker = { window.calls = 4, open_duration = '1m' }",
    ));
    let breaker = config.pools["p"].breaker.as_ref().unwrap();
    assert_eq!(
        (breaker.minimum_calls, breaker.max_open_duration.as_secs()),
        (4, 60)
    );
}

#[test]
fn loose_spellings_read_as_clean_ones() {
    let loose = file(
        " HTTP",
        "address = ' 127.0.0.1:80 '\ndeny = ['10.1.2.3/8', '::ffff:1.2.3.4']",
        "check.interval = '2 s'",
    );
    let clean = file(
        "http",
        "address = ['127.0.0.1:80']\ndeny = ['10.0.0.0/8', '1.2.3.4/32']",
        "check.interval = '2s'",
    );
    assert_eq!(sound(&loose), sound(&clean));
}

#[test]
fn paths_start_from_the_folder_of_the_file() {
    let text = "admin = { socket = './run/s', token_file = '/t' }\npools.p.servers = []";
    let admin = parse(text, Path::new("conf/lb.toml")).unwrap().admin;
    assert_eq!(
        admin.socket,
        Some(std::env::current_dir().unwrap().join("conf/run/s"))
    );
    assert_eq!(admin.token_file, Some("/t".into()));
}

#[test]
fn routes() {
    let lines = "[[listeners.l.routes]]\nhost = ['A.test.', '*.b.test', 'c.*']\nhost_regex = '^D'\n\
                 path = '/café'\nredirect.to = 'https://{host}:1{uri}'";
    let config = sound(&file("http", lines, ""));
    let route = &config.listeners["l"].routes[0];
    let names = [
        HostMatch::Exact("a.test".into()),
        HostMatch::Suffix(".b.test".into()),
        HostMatch::Prefix("c.".into()),
    ];
    assert_eq!(route.hosts[..3], names);
    assert!(matches!(&route.hosts[3], HostMatch::Regex(pattern) if pattern.0.is_match("d.test")));
    assert_eq!(route.path, PathMatch::Prefix("/caf%C3%A9".into()));
    let to = vec![
        Piece::Text("https://".into()),
        Piece::Host,
        Piece::Text(":1".into()),
        Piece::Uri,
    ];
    assert_eq!(
        route.action,
        Action::Redirect(Redirect {
            to,
            status: http::StatusCode::PERMANENT_REDIRECT
        })
    );
}

#[test]
fn addresses_that_can_all_be_bound_do_not_overlap() {
    let tcp =
        "address = ['0.0.0.0:80', '[::]:80', '127.0.0.1:81-89', '127.0.0.2:81-89', '0.0.0.0:90']";
    let udp = "[listeners.u]\nprotocol = 'udp'\naddress = ['0.0.0.0:80', '127.0.0.1:9190']";
    assert_eq!(sound(&file("tcp", tcp, udp)).listeners.len(), 2);
}

#[test]
fn flags_make_a_pool_that_is_probed_every_second() {
    let listen = [
        "HTTP://127.0.0.1:80/",
        "http://[::1]:80",
        "udp://127.0.0.1:80",
    ]
    .map(String::from);
    let config = from_flags(&listen, &["127.0.0.1:81".into()]).unwrap();
    assert_eq!(config.listeners["default"].address.len(), 2);
    assert_eq!(
        config.listeners["default-udp"].pool.as_deref(),
        Some("default")
    );
    let check = config.pools["default"].check.as_ref().unwrap();
    assert_eq!((check.kind.name(), check.interval.as_secs()), ("http", 1));
}

#[test]
fn many_servers() {
    let server = |n: u32| {
        format!(
            "'127.0.{}.{}:{}',",
            n / 250 % 250,
            n % 250 + 1,
            1 + n / 62_500
        )
    };
    let servers: String = (0..100_000).map(server).collect();
    let config = sound(&format!("pools.p.servers = [{servers}]"));
    assert_eq!(config.pools["p"].servers.len(), 100_000);
}

#[test]
fn many_routes() {
    let route =
        |n| format!("[[listeners.l.routes]]\nhost = 'h{n}.test'\npath_regex = '^/a'\npool = 'p'\n");
    let config = sound(&file(
        "http",
        &(0..10_000).map(route).collect::<String>(),
        "",
    ));
    assert_eq!(config.listeners["l"].routes.len(), 10_000);
}
