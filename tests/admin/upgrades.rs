//! Commands that are given while the process is being replaced.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::*;

#[test]
fn commands_that_race_upgrades_all_take_effect() {
    let lb = Evenkeel::start(&unchecked_pool(12));
    for round in 0..3 {
        let names = Vec::from_iter((0..4).map(|index| format!("s{}", round * 4 + index)));
        let upgrade = lb.spawn_cli(&["upgrade"]);
        let drains = Vec::from_iter(
            names
                .iter()
                .map(|name| lb.spawn_cli(&["drain", "web", name])),
        );
        let said = upgrade.finish().success().stdout;
        lb.follow(said.trim().rsplit(' ').next().unwrap().parse().unwrap());
        for (name, drain) in names.iter().zip(drains) {
            drain.finish().success();
            assert_eq!(lb.server("web", name)["drained"], true);
        }
    }
}

/// Closes without a response, says `refusals` times that it is stopping, and then obeys.
fn replaced_process(refusals: usize) -> TcpServer {
    let calls = AtomicUsize::new(0);
    TcpServer::start(move |stream| {
        let mut conn = Conn::new(stream);
        conn.read_request()?;
        match calls.fetch_add(1, Relaxed) {
            0 => Ok(()),
            call if call <= refusals => {
                let body = br#"{"errors": ["this process is stopping"]}"#;
                conn.try_send(response_bytes(503, &[], body))
            }
            _ => conn.try_send(response_bytes(200, &[], b"{}")),
        }
    })
}

#[test]
fn a_command_is_sent_again_until_a_process_takes_it() {
    for (words, calls) in [
        (&["reload"][..], 4),
        // It then asks whether the change was saved.
        (&["enable", "web", "a"], 5),
        (&["status", "--json"], 4),
    ] {
        let mock = replaced_process(2);
        evenkeel(&[words, &["--admin", &mock.to_string()]].concat()).success();
        assert_eq!(mock.accepted(), calls);
    }
}

#[test]
fn a_process_that_has_no_successor_fails_the_command() {
    let mock = replaced_process(usize::MAX);
    let output = evenkeel(&["reload", "--admin", &mock.to_string()]).exits(1);
    assert!(output.stderr.contains("is stopping"), "{output:?}");
}

#[test]
fn an_upgrade_that_may_have_happened_is_not_repeated() {
    let mock = replaced_process(0);
    evenkeel(&["upgrade", "--admin", &mock.to_string()]).exits(1);
    assert_eq!(mock.accepted(), 1);
}
