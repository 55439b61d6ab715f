//! What `evenkeel status` adds to the list of servers.

use super::*;

/// `spare` is a standby, `off` has no weight, and `other` is a second pool.
fn start() -> Evenkeel {
    let at = free_address();
    Evenkeel::start(&format!(
        "[pools.web]
        check.type = 'none'
        breaker = {{}}
        servers = [
            {{ name = 'big', address = '{at}', weight = 30 }},
            {{ name = 'small', address = '{at}', weight = 10 }},
            {{ name = 'off', address = '{at}', weight = 0 }},
            {{ name = 'spare', address = '{at}', priority = 1 }},
        ]
        [pools.other]
        check.type = 'none'
        strategy = 'failover'
        servers = [{{ name = 'first', address = '{at}' }}, {{ name = 'second', address = '{at}' }}]"
    ))
}

/// `SERVER=SHARE` for each row.
fn shares(lb: &Evenkeel, arguments: &[&str]) -> String {
    let table = lb.cli(arguments).success().stdout;
    let column = (table.split_whitespace()).position(|it| it == "SHARE");
    let rows = table.lines().skip(1).take_while(|line| !line.is_empty());
    let rows = rows.map(|row| Vec::from_iter(row.split_whitespace()));
    Vec::from_iter(rows.map(|row| format!("{}={}", row[1], row[column.unwrap()]))).join(" ")
}

#[test]
fn shares_and_standbys_follow_weights_priorities_and_circuits() {
    let lb = start();
    assert_eq!(
        shares(&lb, &["status"]),
        "first=100% second=standby big=75% small=25% off=0% spare=standby"
    );
    for server in ["big", "small"] {
        lb.cli(&["circuit", "web", server, "forced_open"]).success();
    }
    assert_eq!(
        shares(&lb, &["status", "web"]),
        "big=0% small=0% off=0% spare=100%"
    );
}

#[test]
fn a_pool_and_out_narrow_the_table_and_the_json() {
    let lb = start();
    assert_eq!(
        shares(&lb, &["status", "--out"]),
        "second=standby off=0% spare=standby"
    );
    let json = lb.cli(&["status", "other", "--out", "--json"]).success();
    let json: serde_json::Value = serde_json::from_str(&json.stdout).unwrap();
    assert_eq!(
        json["servers"],
        serde_json::json!([lb.server("other", "second")])
    );
    let error = lb.cli(&["status", "wbe"]).exits(1).stderr;
    assert!(error.contains("the pools are: other, web"), "{error}");
}

#[test]
fn the_time_in_a_state_starts_anew_only_when_the_state_changes() {
    let lb = start();
    let since = |name| lb.server("web", name)["since"].as_str().unwrap().to_owned();
    let at_first = since("big");
    let mut commands = ["drain", "enable"].iter().cycle();
    eventually("a later second", || {
        lb.cli(&[commands.next().unwrap(), "web", "small"])
            .success();
        since("small") > at_first
    });
    lb.cli(&["reload"]).success();
    let old = lb.pid();
    lb.upgrade();
    lb.wait_for_exit_of(old);
    assert_eq!(since("big"), at_first);
}

#[test]
fn a_failed_reload_is_shown_until_one_succeeds() {
    let config = unchecked_pool(1);
    let lb = Evenkeel::start(&config);
    let is_shown = || (lb.cli(&["status"]).success().stdout).contains("the last reload failed");
    lb.try_reload(&format!("{config}\nretrys = 1")).exits(2);
    assert!(is_shown());
    lb.reload(&config);
    assert!(!is_shown());
}

#[test]
fn splits_limits_and_queues_are_shown_below_the_table() {
    let (a, front) = (HttpServer::start("a"), free_address());
    let lb = Evenkeel::start(&format!(
        "[listeners.front]
        protocol = 'http'
        address = '{front}'
        max_connections_per_client = 9
        rate_limit = {{ rate = 2, per = '1h' }}
        routes = [{{ split = {{ stable = 3, canary = 1 }} }}]
        [pools]
        stable = {{ servers = '{a}', check.type = 'none', max_connections = 1, queue.timeout = '1m' }}
        canary = {{ servers = '{a}', check.type = 'none' }}
        unused = {{ servers = '{a}', check.type = 'none' }}"
    ));
    let status = |pool| lb.cli(&["status", pool]).success().stdout;
    let table = status("stable");
    assert!(
        table.contains("stable 75%") && table.contains("canary 25%"),
        "{table}"
    );
    assert!(!table.contains("gets no traffic") && !status("unused").contains("listener front"));
    assert!(status("unused").contains("pool unused gets no traffic: no listener or route uses it"));

    lb.cli(&["drain", "canary", &a.to_string()]).success();
    a.hold();
    let _waiting = [(); 2].map(|()| {
        let mut client = Conn::open(front);
        client.send(request_bytes("GET", "/", &[], b""));
        client
    });
    eventually("a queue", || {
        status("stable").contains("1 waiting in its queue")
    });
    assert_eq!(get(front, "/").status, 429);
    let table = status("stable");
    for line in [
        "canary 0% (passed over)",
        "listener front: max_connections_per_client of 9 by source_ip has refused 0\n",
        "listener front: rate_limit of 2 per 1h by source_ip has refused 1, last from 127.0.0.1\n",
    ] {
        assert!(table.contains(line), "{table}");
    }
    a.release();
}

#[test]
fn old_processes_and_failed_acme_orders_are_shown() {
    // No authority listens there, and a request in flight cannot be handed over.
    let (a, authority) = (HttpServer::start("a"), free_address());
    let acme = format!(
        "acme = {{ accept_terms = true, storage = 'acme', directory = 'https://{authority}/', ca = 'ca.pem' }}"
    );
    let setup = Setup::new("https").server(&a).top(&acme);
    let (lb, front) = setup.listener("tls.acme = ['web.example.com']").start();
    a.hold();
    let mut client = Conn::new(trusting_client().connect(front, "localhost").unwrap());
    client.send(request_bytes("GET", "/", &[], b""));
    a.wait_for_requests(1);
    let old = lb.pid();
    lb.upgrade();
    for line in [
        format!("old process {old} still holds 1 connection\n"),
        "the certificate for web.example.com could not be obtained: ".into(),
    ] {
        eventually(&line, || {
            lb.cli(&["status"]).success().stdout.contains(&line)
        });
    }
    let drain = lb.spawn_cli(&[
        "drain",
        "back",
        &a.to_string(),
        "--wait",
        "--timeout",
        "0s",
        "--close",
    ]);
    assert!(
        drain
            .finish()
            .success()
            .stdout
            .contains("resetting 1 connection")
    );
    a.release();
}
