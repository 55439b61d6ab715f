//! The table through starts, upgrades, crashes, stops and other programs' changes.

use std::{fs, io::ErrorKind::ConnectionRefused};

use crate::{lab::*, support::*};

const A: &str = "10.2.0.2:90";
const ACCEPTED: &str = "evenkeel_listener_accepted_total";

fn file() -> String {
    config("tcp", "", &format!("servers = '{A}'"))
}

#[test]
#[ignore = "run by make test-system"]
fn flows_and_counts_outlive_reloads_and_upgrades() {
    let lab = Lab::new();
    let _server = lab.tcp("a", A);
    let lb = lab.start(&file());
    let (mut stream, _) = lab.open(FRONT);
    lb.reload(&file().replace(
        "pool = 'p'",
        "pool = 'p'\ndeny = '10.9.0.0/16'\nidle_timeout = '1h'",
    ));
    assert_eq!(lab.shares(2), "a=2");
    lb.wait_for_metric(ACCEPTED, &[], 3.0);

    for total in [4.0, 5.0] {
        let old = lb.pid();
        lb.upgrade();
        assert_eq!(lb.wait_for_exit_of(old), Some(0));
        assert_echoes(&mut stream);
        assert_eq!(lab.shares(1), "a=1");
        lb.wait_for_metric(ACCEPTED, &[], total);
        lb.wait_for_metric("evenkeel_server_selected_total", &[], total);
        lb.wait_for_metric("evenkeel_server_active", &[], 1.0);
    }
}

#[test]
#[ignore = "run by make test-system"]
fn the_table_outlives_a_crash_and_is_replaced_at_the_next_start() {
    let lab = Lab::new();
    let _servers = [lab.tcp("a", A), lab.tcp("b", "10.2.0.3:90")];
    let lb = lab.start(&file());
    let (mut stream, _) = lab.open(FRONT);
    lb.signal(Signal::KILL);
    lb.wait_for_exit();
    assert_eq!(lab.shares(2), "a=2");

    let path = lb.config_path();
    let run = || (lab.balancer).start(&[BINARY, "run", "-c", path.to_str().unwrap()]);
    lb.rewrite(&config(
        "tcp",
        "",
        &format!("servers = ['10.2.0.3:90', '{A}']"),
    ));
    let mut second = run();
    eventually_eq("the new rules", "a=2 b=2".into(), || lab.shares(4));
    assert_echoes(&mut stream);
    second.kill();

    // The server of the open connection is no longer listed.
    lb.rewrite(&config("tcp", "", "servers = '10.2.0.3:90'"));
    let mut third = run();
    assert_reset(&mut stream);
    third.kill();

    lb.rewrite(&file().replace("kernel", "proxy"));
    let _fourth = run();
    eventually_eq("the table goes", None, || lab.table());
}

#[test]
#[ignore = "run by make test-system"]
fn a_start_forwards_as_the_crashed_run_did_until_its_own_servers_have_passed_their_checks() {
    const B: &str = "10.2.0.3:90";
    let lab = Lab::new();
    let _servers = [
        lab.tcp("a", A),
        lab.tcp("b", B),
        lab.tcp("c", "10.2.0.4:90"),
    ];
    let homes = || {
        let from = |n| try_connect_from(&format!("10.1.0.{n}"), at(FRONT));
        let home = |n| read_name(&mut lab.client.enter(|| from(n)).unwrap()).unwrap();
        String::from_iter((2..30).map(home))
    };
    let pool = format!("servers = ['{A}', '{B}']\nstrategy = 'hash'");
    let lb = lab.start(&config("tcp", "", &pool));
    let before = homes();
    lb.signal(Signal::KILL);
    lb.wait_for_exit();

    let slow = "check = { type = 'tcp', interval = '1h' }";
    lb.rewrite(&config("tcp", "", &format!("{pool}\n{slow}")));
    let path = lb.config_path();
    let cli = |words: &[&str]| {
        let words = [&[BINARY], words, &["-c", path.to_str().unwrap()]].concat();
        lab.balancer.start(&words)
    };
    let second = cli(&["run"]);
    second.wait_for_output("status page and metrics");
    assert!(second.stderr().contains("nftables table installed"));
    assert!(before.contains('a') && before.contains('b'));
    assert_eq!(homes(), before);
    cli(&["drain", "p", B]).finish().success();
    assert_eq!(lab.shares(3), "a=3");

    lb.rewrite(&config(
        "tcp",
        "",
        &format!("servers = '10.2.0.4:90'\n{QUICK_CHECK}"),
    ));
    cli(&["reload"]).finish().success();
    eventually_eq("its own rules", "c=2".into(), || lab.shares(2));
    cli(&["drain", "p", "10.2.0.4:90"]).finish().success();
    assert_eq!(lab.name(FRONT), Err(ConnectionRefused));
}

#[test]
#[ignore = "run by make test-system"]
fn a_stop_refuses_new_connections_and_waits_for_open_ones() {
    let lab = Lab::new();
    let _server = lab.tcp("a", A);
    for forced in [false, true] {
        let lb = lab.start(&file().replace("'1s'", "'5m'"));
        let (mut stream, _) = lab.open(FRONT);
        lb.signal(Signal::TERM);
        eventually_eq("a refusal", Err(ConnectionRefused), || lab.name(FRONT));
        assert_echoes(&mut stream);
        if forced {
            lb.signal(Signal::TERM);
        } else {
            drop(stream);
        }
        lb.wait_for_exit();
        assert_eq!(lab.table(), None);
    }

    let lb = lab.start(&file());
    let (mut stream, _) = lab.open(FRONT);
    lb.stop();
    assert_reset(&mut stream);
    assert_eq!(lab.table(), None);
}

#[test]
#[ignore = "run by make test-system"]
fn a_flushed_table_is_put_back_and_logged() {
    let lab = Lab::new();
    let _server = lab.tcp("a", A);
    let lb = lab.start(&file());
    let table = lab.table().unwrap();
    let listing = lab.nft("list ruleset");
    let map = listing.split_whitespace().find(|w| w.ends_with("_slots4"));
    let damages = [
        "flush ruleset".into(),
        format!("flush table inet {table}"),
        format!("flush chain inet {table} hide_clients"),
        format!("flush map inet {table} {}", map.unwrap()),
        format!("add table inet {table} {{ flags dormant; }}"),
    ];
    lab.nft("add table ip unrelated");
    for (n, damage) in (1..).zip(damages) {
        lab.nft(&damage);
        let count = |text| lb.log().matches(text).count();
        eventually_eq(&damage, n + 1, || count("nftables table installed"));
        assert_eq!(count("putting the nftables table back"), n);
        assert_eq!(lab.shares(1), "a=1");
        lb.wait_for_metric(ACCEPTED, &[], n as f64);
    }
}

#[test]
#[ignore = "run by make test-system"]
fn what_is_missing_is_named_and_a_reload_changes_nothing() {
    let lab = Lab::new();
    let _server = lab.tcp("a", A);
    let unprivileged = ["setpriv", "--bounding-set=-net_admin"];
    let refusal = lab
        .launch(&file())
        .wrapper(&unprivileged)
        .cli(&["run"])
        .exits(1);
    assert!(
        refusal.stderr.contains("needs CAP_NET_ADMIN"),
        "{refusal:?}"
    );

    let hide = r#"mount -t tmpfs none /usr/sbin && PATH=/nowhere exec "$0" "$@""#;
    let without_nft = lab
        .launch(&file())
        .wrapper(&["unshare", "--mount", "sh", "-c", hide]);
    let refusal = without_nft.cli(&["run"]).exits(1);
    assert!(
        refusal.stderr.contains("install the nftables"),
        "{refusal:?}"
    );

    lab.balancer.sysctl("net.ipv4.ip_forward", "0");
    let lb = lab.start(&file().replace("kernel", "proxy"));
    let (mut proxied, _) = lab.open(FRONT);
    let refusal = lb.try_reload(&file()).text();
    assert!(refusal.contains("net.ipv4.ip_forward=1"), "{refusal}");
    assert_eq!((lab.table(), lab.shares(1)), (None, "a=1".into()));

    lab.balancer.sysctl("net.ipv4.ip_forward", "1");
    lb.reload(&file().replace("'1s'", "'5m'"));
    assert!(lab.table().is_some());
    assert_echoes(&mut proxied);
}

#[test]
#[ignore = "run by make test-system"]
fn an_ambient_capability_is_enough() {
    let lab = Lab::new();
    let _server = lab.tcp("a", A);
    let launch = lab.launch(&file());
    // The build folder may be closed to other users.
    let copy = launch.path("evenkeel");
    run(&["cp", BINARY, copy.to_str().unwrap()]).success();
    let user = [
        "setpriv",
        "--reuid=65534",
        "--regid=65534",
        "--clear-groups",
    ];
    let capability = ["--inh-caps=+net_admin", "--ambient-caps=+net_admin"];
    let lb = launch
        .binary(&copy)
        .wrapper(&user)
        .wrapper(&capability)
        .start();
    assert_eq!(lab.shares(1), "a=1");
    lb.wait_for_metric(ACCEPTED, &[], 1.0);
    lb.stop();
    assert_eq!(lab.table(), None);
}

#[test]
#[ignore = "run by make test-system"]
fn the_printed_rules_load_and_forward() {
    let lab = Lab::new();
    let _server = lab.tcp("a", A);
    let launch = lab.launch(&file().replace("listeners.front", "listeners.9-drop_"));
    let rules = launch.cli(&["validate", "--rules"]).success().stdout;
    assert_eq!(lab.table(), None);
    let path = launch.path("rules.nft");
    fs::write(&path, rules).unwrap();
    (lab.balancer.run(&["nft", "-f", path.to_str().unwrap()])).success();
    assert_eq!(lab.shares(1), "a=1");
}
