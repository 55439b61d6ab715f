//! Priorities, `max_connections` and `slow_start`, which every strategy respects.

use super::*;

const STRATEGIES: [&str; 7] = [
    "weighted_round_robin",
    "round_robin",
    "least_connections",
    "least_latency",
    "hash",
    "shuffle",
    "failover",
];

#[test]
fn a_standby_gets_traffic_only_while_no_other_server_can() {
    for strategy in STRATEGIES {
        let pool = format!("strategy = '{strategy}'\nbreaker = {{}}");
        let farm = Farm::start(&["priority = 1", "", ""], &pool);
        assert_eq!(farm.spread(10)[0], 0, "{strategy}");
        farm.set_health("b", "unhealthy");
        assert_eq!(farm.spread(10), [0, 0, 10], "{strategy}");
        farm.lb
            .cli(&["circuit", "web", "c", "forced_open"])
            .success();
        assert_eq!(farm.spread(10), [10, 0, 0], "{strategy}");
        farm.set_health("b", "healthy");
        assert_eq!(farm.spread(10), [0, 10, 0], "{strategy}");
    }
}

#[test]
fn full_servers_are_passed_over_and_load_does_not_spill_to_a_standby() {
    for strategy in STRATEGIES {
        let pool = format!("strategy = '{strategy}'\nmax_connections = 2");
        let farm = Farm::start(&["weight = 1000", "weight = 1", "priority = 1"], &pool);
        farm.servers.iter().for_each(HttpServer::hold);
        let parked: Vec<_> = (0..4).map(|_| farm.park()).collect();
        assert_eq!(get(farm.front, "/").status, 503, "{strategy}");
        assert_eq!(
            NAMES.map(|name| farm.mock(name).request_count()),
            [2, 2, 0],
            "{strategy}"
        );

        farm.servers.iter().for_each(HttpServer::release);
        for mut conn in parked {
            assert_eq!(conn.read_response().unwrap().status, 200);
        }
        farm.lb.wait_for_server("web", "a", "active", 0);
        assert_eq!(get(farm.front, "/").status, 200, "{strategy}");
    }
}

#[test]
fn a_server_that_recovers_starts_with_a_small_share() {
    for strategy in STRATEGIES {
        // Requests without the header take turns, so `hash` has more than one key's fate to show.
        let key = if strategy == "hash" {
            "hash_key = 'header:X-User'"
        } else {
            ""
        };
        let farm = Farm::start(
            &["", ""],
            &format!("strategy = '{strategy}'\nslow_start = '1h'\n{key}"),
        );
        farm.set_health("a", "unhealthy");
        farm.set_health("a", "healthy");
        let counts = farm.spread(200);
        assert!(counts[0] < 60, "{strategy}: {counts:?}");
    }
}

#[test]
fn the_ramp_ends_at_the_full_share() {
    let farm = Farm::start(&["", ""], "strategy = 'failover'\nslow_start = '300ms'");
    farm.set_health("a", "unhealthy");
    farm.set_health("a", "healthy");
    eventually_eq("the first server has it all", vec![50, 0], || {
        farm.spread(50)
    });
}

#[test]
fn a_server_that_is_enabled_or_added_starts_with_a_small_share() {
    let farm = Farm::start(&["", ""], "slow_start = '1h'");
    let address = farm.mock("a").to_string();
    let ways: [[&[&str]; 2]; 2] = [
        [&["drain", "web", "a"], &["enable", "web", "a"]],
        [
            &["remove", "web", "a"],
            &["add", "web", &address, "--name", "a"],
        ],
    ];
    for commands in ways {
        for command in commands {
            farm.lb.cli(command).success();
        }
        let counts = farm.spread(100);
        assert!(counts[0] < 30, "{commands:?}: {counts:?}");
    }
}

#[test]
fn without_failback_traffic_returns_by_a_drain_which_can_close_the_standbys_connections() {
    let servers = ["a", "b"].map(TcpServer::named);
    let keys = "failback = false\non_outranked = 'close'";
    let (lb, front) = crate::start_tcp(&servers, &["", "priority = 1"], keys);
    lb.cli(&["drain", "web", "a"]).success();
    lb.cli(&["enable", "web", "a"]).success();
    let mut open = connect(front);
    assert_eq!(read_name(&mut open).unwrap(), "b");
    lb.cli(&["drain", "web", "b"]).success();
    assert!(is_closed(&mut open));
    lb.cli(&["enable", "web", "b"]).success();
    assert_eq!(crate::reached_from(1, front), "a");
}
