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
