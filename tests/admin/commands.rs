//! The commands that show and change a running process.

use std::process::Command;

use super::*;

#[test]
fn status_is_a_plain_table_with_the_reason_beside_the_server() {
    let site = Site::start();
    site.b.set_healthy(false);
    site.lb.wait_for_health("web", "b", "unhealthy");
    let table = site.lb.cli(&["status"]).success().stdout;
    let [heading, a, b] = table.lines().collect::<Vec<_>>()[..] else {
        panic!("{table}");
    };
    let words: Vec<_> = a.split_whitespace().collect();
    assert_eq!(
        words[..8],
        [
            "web",
            "a",
            &site.a.to_string(),
            "healthy",
            "closed",
            "10",
            "0",
            "100%"
        ]
    );
    assert!(words[8].ends_with('s') && words.len() == 9, "{a}");
    assert_eq!(b.find("unhealthy"), heading.find("HEALTH"));
    assert!(b[heading.find("REASON").unwrap()..].contains("status 503"));
    assert!(!table.contains('\x1b') && !table.contains(" \n"));

    let json = site.lb.cli(&["status", "--json"]).success().stdout;
    let json: serde_json::Value = serde_json::from_str(&json).unwrap();
    assert_eq!(json, site.lb.get("/api/v1/pools").json());

    let watch = site.lb.spawn_cli(&["status", "--watch"]);
    watch.wait_for_output("REASON");
    site.a.set_healthy(false);
    watch.wait_for_output("pool web is failing open");
}

#[test]
fn what_a_server_says_cannot_steer_the_terminal() {
    let pools = r#"[{"name": "p\u001b[2J", "fail_open": true, "servers": [{"name": "s\r\n",
        "address": "127.0.0.1:1", "weight": 1, "health": "unhealthy", "circuit": null,
        "drained": false, "active": 0, "reason": "\u009b31m\u202e"}]}]"#;
    let mock = TcpServer::start(move |stream| {
        let mut conn = Conn::new(stream);
        conn.read_request()?;
        conn.try_send(response_bytes(200, &[], pools.as_bytes()))
    });
    let table = evenkeel(&["status", "--admin", &mock.to_string()])
        .success()
        .stdout;
    assert!(
        table
            .bytes()
            .all(|byte| matches!(byte, b' '..=b'~' | b'\n')),
        "{table:?}"
    );
    assert!(table.contains(r"p\u{1b}[2J  s\r\n"), "{table}");
}

#[test]
fn each_command_makes_its_change() {
    let (lb, c) = (Site::with("").lb, HttpServer::start("c"));
    let after = |arguments: &[&str], field: &str| {
        lb.cli(arguments).success();
        lb.server("web", ODD_NAME)[field].clone()
    };
    let add = [
        "add",
        "web",
        &c.to_string(),
        "--name",
        ODD_NAME,
        "--priority",
        "2",
    ];
    assert_eq!(after(&add, "priority"), 2);
    assert_eq!(after(&["drain", "web", ODD_NAME], "drained"), true);
    assert_eq!(after(&["enable", "web", ODD_NAME], "drained"), false);
    assert_eq!(after(&["weight", "web", ODD_NAME, "7"], "weight"), 7);
    assert_eq!(
        after(&["circuit", "web", ODD_NAME, "FORCED_OPEN"], "circuit"),
        "forced_open"
    );
    assert_eq!(
        after(&["circuit", "web", ODD_NAME, "reset"], "circuit"),
        "closed"
    );
    assert!(after(&["remove", "web", ODD_NAME], "name").is_null());
}

#[test]
fn a_refusal_has_its_cause_and_its_exit_code() {
    let lb = Evenkeel::start(&unchecked_pool(1));
    for (arguments, code, words) in [
        (&["drain", "web", "nobody"][..], 1, "nobody"),
        (&["drain", "nowhere", "s0"], 1, "nowhere"),
        (&["weight", "web", "s0", "1001"], 2, "1000"),
        (&["circuit", "web", "s0", "reset"], 2, "breaker"),
        (&["add", "web", "127.0.0.1:99999"], 2, "port"),
    ] {
        let output = lb.cli(arguments).exits(code);
        assert!(output.stderr.contains(words), "{}", output.stderr);
        assert_eq!(output.stdout, "");
    }
}

#[test]
fn an_unknown_name_is_refused_with_the_names_that_exist() {
    let lb = Evenkeel::start(&unchecked_pool(30));
    for (arguments, words) in [
        (
            &["drain", "web", "29"][..],
            "its servers are: s29, s0, s1, ",
        ),
        (&["weight", "web", "x", "5"], "s19 and 10 more"),
        (&["remove", "web", "x"], "its servers are: s0, "),
        (&["enable", "wbe", "s0"], "the pools are: web"),
        (&["add", "wbe", "127.0.0.1:1"], "the pools are: web"),
    ] {
        let error = lb.cli(arguments).exits(1).stderr;
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn warnings_are_printed_for_as_long_as_they_hold() {
    let site = Site::start();
    let reload = site.lb.try_reload(&site.config_with_warning()).success();
    assert_eq!(reload.stdout, "reloaded\n");
    let status = site.lb.cli(&["status"]).success();
    let upgrade = site.lb.cli(&["upgrade"]).success();
    site.lb.follow(
        upgrade
            .stdout
            .trim()
            .rsplit(' ')
            .next()
            .unwrap()
            .parse()
            .unwrap(),
    );
    for output in [reload, status, upgrade] {
        assert!(
            output.stderr.starts_with("warning: ") && output.stderr.contains(WARNING),
            "{output:?}"
        );
    }
    assert_eq!(site.lb.try_reload(&site.config).success().stderr, "");
}

#[test]
fn only_enable_with_primary_chooses_between_two_primaries() {
    let (lb, _servers) = two_primaries();
    lb.cli(&["enable", "web", "b"]).success();
    assert_eq!(lb.metric("evenkeel_pool_usable_servers", &[]), 0.0);
    lb.cli(&["enable", "web", "b", "--primary"]).success();
    lb.wait_for_health("web", "b", "healthy");
    assert_eq!(lb.server("web", "a")["health"], "unhealthy");

    let plain = Evenkeel::start(&unchecked_pool(1));
    let error = plain
        .cli(&["enable", "web", "s0", "--primary"])
        .exits(2)
        .stderr;
    assert!(error.contains("role"), "{error}");
}

#[test]
fn drain_waits_for_the_last_connection() {
    let site = Site::start();
    site.lb.cli(&["drain", "web", "b", "--wait"]).success();
    site.a.hold();
    let mut client = Conn::open(site.front);
    client.send(request_bytes("GET", "/", &[], b""));
    site.a.wait_for_requests(1);

    let mut drain = site.lb.spawn_cli(&["drain", "web", "a", "--wait"]);
    drain.wait_for_output("1 connection left");
    assert!(drain.status().is_none());
    site.a.release();
    assert_eq!(client.read_response().unwrap().text(), "a");
    assert!(
        drain
            .finish()
            .success()
            .stdout
            .ends_with("0 connections left\n")
    );
}

#[test]
fn over_tcp_a_change_needs_the_token_file() {
    let lb = Site::start().lb;
    let admin = lb.admin.to_string();
    let drain = |file: &str| {
        let file = lb.path(file);
        evenkeel(&[
            "drain",
            "web",
            "a",
            "--admin",
            &admin,
            "--token-file",
            file.to_str().unwrap(),
        ])
    };
    evenkeel(&["status", "--admin", &format!("http://{admin}/")]).success();
    assert!(
        evenkeel(&["reload", "--admin", &admin])
            .exits(1)
            .stderr
            .contains("--token-file")
    );
    lb.write("wrong", "guess");
    assert!(
        drain("wrong")
            .exits(1)
            .stderr
            .contains("the token is wrong")
    );
    assert!(drain("missing").exits(2).stderr.contains("missing"));
    assert_eq!(drain("token").success().stdout, "web/a: drained\n");
}

#[test]
fn an_address_that_is_not_the_admin_api_is_a_clear_failure() {
    let other = HttpServer::start("other");
    for address in [other.to_string(), free_address().to_string()] {
        let error = evenkeel(&["status", "--admin", &address]).exits(1).stderr;
        assert!(
            error.contains(&format!("cannot talk to evenkeel at {address}")),
            "{error}"
        );
    }
}

#[test]
fn a_closed_pipe_ends_the_output_quietly() {
    let lb = Evenkeel::start(&unchecked_pool(1));
    let (_, closed) = std::io::pipe()
        .map(|(reader, writer)| (drop(reader), writer))
        .unwrap();
    let mut command = Command::new(BINARY);
    command
        .args(["status", "--watch", "-c"])
        .arg(lb.config_path());
    let output = command.stdout(closed).output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), vec![]));
}
