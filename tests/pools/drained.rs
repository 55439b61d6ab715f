//! `servers.drained`, and how it meets operators' commands.

use crate::support::*;

#[test]
fn the_file_and_an_operator_overrule_each_other_by_changing_their_choice() {
    let [a, b] = ["a", "b"].map(TcpServer::named);
    let base = Setup::new("tcp").pool("strategy = 'failover'");
    let file = |name: &str, drained: bool| {
        let first = format!("{{ name = '{name}', address = '{a}', drained = {drained} }}");
        base.pool(&format!("servers = [{first}, '{b}']"))
    };
    let (lb, front) = file("a", true).start();
    let reached = || read_name(&mut connect(front)).unwrap();
    assert_eq!(reached(), "b");
    assert_eq!(lb.server("back", "a")["reason"], "drained by the file");
    lb.cli(&[
        "add",
        "back",
        &a.to_string(),
        "--name",
        "a",
        "--weight",
        "5",
    ])
    .success();
    assert_eq!(reached(), "b");

    lb.cli(&["enable", "back", "a"]).success();
    lb.reload(&file("a", true).text());
    lb.upgrade();
    assert_eq!(reached(), "a");

    lb.reload(&file("a", false).text());
    lb.cli(&["drain", "back", "a"]).success();
    lb.reload(&file("a", false).text());
    assert_eq!(lb.server("back", "a")["reason"], "drained by an operator");

    lb.reload(&file("a", true).text());
    lb.reload(&file("a", false).text());
    lb.wait_for_log("server enabled by the file");
    let mut open = connect(front);
    assert_eq!(read_name(&mut open).unwrap(), "a");

    lb.reload(&file("a", true).text());
    assert_eq!(reached(), "b");
    assert_echoes(&mut open);

    lb.reload(&file("renamed", false).text());
    assert_eq!(reached(), "a");
    lb.rewrite(&file("renamed", true).text());
    lb.upgrade();
    assert_eq!(reached(), "b");
}

#[test]
fn draining_every_server_draws_a_warning() {
    let setup = Setup::new("tcp").pool("servers = { address = '127.0.0.1:1', drained = true }");
    let said = setup.launch().cli(&["validate"]).success().text();
    assert!(said.contains("every server is drained"), "{said}");
}

#[test]
fn a_saved_enable_holds_at_a_start_unless_the_file_has_changed_its_choice() {
    let (folder, address) = (temp_dir(), free_address());
    let state = format!("state_file = '{}/state'", folder.path().display());
    let start = |drained: bool| {
        let servers =
            format!("servers = {{ name = 'a', address = '{address}', drained = {drained} }}");
        Setup::new("tcp")
            .top(&state)
            .pool(&servers)
            .launch()
            .start_alive()
    };
    for (in_file, at_start, command) in [
        (true, true, "enable"),
        (true, false, "drain"),
        (false, false, "drain"),
        (false, true, "enable"),
        (true, true, "enable"),
    ] {
        let lb = start(in_file);
        assert_eq!(lb.server("back", "a")["drained"], at_start);
        lb.cli(&[command, "back", "a"]).success();
        lb.stop();
    }
}
