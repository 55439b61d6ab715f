use std::{collections::HashMap, net::IpAddr, path::Path};

use super::{
    conntrack::{Flow, Owner, Stage},
    netlink::Attributes,
    preflight::{address_problems, rules},
    render,
    ruleset::{Counts, Ruleset},
    slots::{Row, SLOTS, Target, Usable},
    sweep::{FlowAction, Group, judge},
    view::{self, View},
};
use crate::config::{self, Config, ListenAddress, Protocol, Strategy};

fn file(address: &str, servers: &str) -> Config {
    let text = format!(
        "listeners.l = {{ protocol = 'tcp', address = '{address}', pool = 'p', forwarding = 'kernel' }}\n\
         pools.p.servers = {servers}"
    );
    config::parse(&text, Path::new("test.toml")).unwrap()
}

fn servers(weights: impl IntoIterator<Item = u32>) -> Vec<Usable> {
    let server = |(n, weight): (u32, u32)| Usable {
        name: format!("s{n}").into(),
        target: Target {
            ip: IpAddr::V4((0x7f00_0001 + n).into()),
            port: Some(80),
        },
        weight,
    };
    (0..).zip(weights).map(server).collect()
}

fn shares(row: &Row, servers: &[Usable]) -> Vec<usize> {
    let share = |server: &Usable| row.slots.iter().filter(|&&t| t == server.target).count();
    servers.iter().map(share).collect()
}

#[test]
fn a_rotation_is_exact_where_it_fits_and_bounded_where_not() {
    let mut rng = fastrand::Rng::with_seed(1);
    for count in [1, 2, 3, 7, 50, 400] {
        let servers = servers((0..count).map(|_| rng.u32(1..=1000)));
        let row = Row::new(Strategy::WeightedRoundRobin, &servers);
        assert!(row.slots.len() <= SLOTS + count);
        let total: u32 = servers.iter().map(|server| server.weight).sum();
        for (server, share) in servers.iter().zip(shares(&row, &servers)) {
            let weight = server.weight as usize;
            if total as usize <= SLOTS {
                assert_eq!(share * total as usize, weight * row.slots.len());
            } else {
                assert!(share >= 1 && share.abs_diff(weight * SLOTS / total as usize) <= 1);
            }
        }
    }
}

#[test]
fn a_hashed_row_ignores_order_follows_weight_and_moves_only_what_it_must() {
    let mut servers = servers([10, 10, 20, 10, 10]);
    let row = Row::new(Strategy::Hash, &servers);
    for (server, share) in servers.iter().zip(shares(&row, &servers)) {
        let fair = SLOTS * server.weight as usize / 60;
        assert!(share.abs_diff(fair) < fair / 6, "{share} for {fair}");
    }
    servers.reverse();
    assert_eq!(Row::new(Strategy::Hash, &servers), row);
    let gone = servers.remove(1).target;
    for (before, after) in row
        .slots
        .iter()
        .zip(Row::new(Strategy::Hash, &servers).slots)
    {
        assert_eq!(*before != after, *before == gone);
    }
}

fn table(strategy: Strategy, servers: &[Usable]) -> Ruleset {
    let config = file("127.0.0.1:80", "'127.0.0.1:90'");
    let view = View {
        id: "l",
        listener: &config.listeners["l"],
        check: None,
        rows: [&Row::new(strategy, servers), &Row::default()],
        servers: servers.iter().map(|server| server.target).collect(),
        check_ports: Default::default(),
    };
    render::table(&[view], &[], true)
}

#[test]
fn a_change_writes_only_what_differs() {
    let servers = servers([10; 100]);
    let [old, new] = [&servers[..], &servers[1..]].map(|s| table(Strategy::Hash, s));
    assert_eq!(old.change_from(&old, "t", &Counts::new()), "");
    let script = new.change_from(&old, "t", &Counts::new());
    assert!(script.lines().all(|line| line.contains(" element inet t ")));
    assert!((1..SLOTS / 50).contains(&script.matches(" : ").count()));

    let script = table(Strategy::Hash, &[]).change_from(&old, "t", &Counts::new());
    assert!(script.contains("l_unserved reject with tcp reset"));
    assert!(script.contains("delete map inet t l_slots4"));
}

#[test]
fn names_never_become_syntax() {
    let names = ["a-b", "a_b", "ab", "a\"; flush ruleset; #\n", "", "é"];
    let mut ids = names.map(|name| view::id(name, Protocol::Tcp));
    ids.sort();
    assert!(ids.windows(2).all(|pair| pair[0] != pair[1]));
    let plain = |c: char| c.is_ascii_alphanumeric() || c == '_';
    assert!(ids.concat().chars().all(plain));
}

#[test]
fn printed_rules_hold_the_first_priority() {
    let servers = "['127.0.0.2:1', { address = '127.0.0.3:1', priority = 1 }, 'name.test:1']";
    let rules = rules(&file("127.0.0.1:80", servers), "x");
    assert!(rules.contains("{ 0 : 127.0.0.2 . 1 }"), "{rules}");
    assert!(rules.lines().all(|line| line.contains(" inet evenkeel_x")));
}

#[test]
fn loopback_on_one_side_alone_is_a_problem() {
    for (address, server, routes_loopback, problem) in [
        ("127.0.0.1:80", "'127.0.0.2:80'", false, None),
        ("0.0.0.0:80", "'192.0.2.1:80'", false, None),
        (
            "0.0.0.0:80",
            "'127.0.0.1:81'",
            false,
            Some("route_localnet"),
        ),
        (
            "127.0.0.1:80",
            "'192.0.2.1:80'",
            false,
            Some("route_localnet"),
        ),
        ("127.0.0.1:80", "'192.0.2.1:80'", true, None),
        (
            "[::1]:80",
            "'[2001:db8::1]:80'",
            true,
            Some("other addresses"),
        ),
    ] {
        let config = file(address, server);
        let (listener, pool) = (&config.listeners["l"], &config.pools["p"]);
        let found = address_problems("l", listener, pool, routes_loopback);
        assert_eq!(found.len(), problem.iter().len(), "{address} {server}");
        assert!(found.iter().zip(problem).all(|(f, p)| f.starts_with(p)));
    }
}

#[test]
fn a_walk_touches_only_flows_that_are_ours_or_that_pass_our_rules_by() {
    use {FlowAction::*, Owner::*, Protocol::*, Stage::*};
    let at = |text: &str| text.parse().unwrap();
    for (protocol, owner, stage, called, fate, stays, counted) in [
        (Tcp, Us, Open, "127.0.0.1:80", Move, true, true),
        (Tcp, Us, Calling, "127.0.0.1:80", Move, false, false),
        (Tcp, Us, Open, "127.0.0.1:80", Cut, false, false),
        (Tcp, Us, Ended, "127.0.0.1:80", Keep, true, false),
        (Tcp, Us, Open, "127.0.0.1:81", Cut, true, false),
        (Tcp, Nobody, Open, "127.0.0.1:80", Cut, true, false),
        (Udp, Us, Open, "127.0.0.1:80", Keep, true, true),
        (Udp, Us, Open, "127.0.0.1:80", Move, false, false),
        (Udp, Other, Open, "127.0.0.1:80", Cut, true, false),
        (Udp, Nobody, Open, "127.0.0.1:80", Keep, false, false),
        (Udp, Nobody, Open, "192.0.2.1:80", Cut, true, false),
    ] {
        let flow = Flow {
            protocol,
            stage,
            owner,
            client: at("127.0.0.9:1000"),
            called: at(called),
            server: at("127.0.0.2:80"),
            source: at("127.0.0.1:1000"),
        };
        let server = Target::from(flow.server).portless();
        let mut groups = [Group {
            id: String::new(),
            protocol,
            addresses: vec![ListenAddress {
                ip: [0_u8; 4].into(),
                ports: 80..=80,
            }],
            listening: true,
            fates: HashMap::from([(server, fate)]),
            others: Keep,
            open: HashMap::new(),
        }];
        let kept = judge(&mut groups, &flow, &mut |ip| ip.is_loopback());
        let found = (kept, groups[0].open.contains_key(&server));
        assert_eq!(found, (stays, counted), "{flow:?} {fate:?}");
    }
}

#[test]
fn attributes_end_where_their_lengths_stop_making_sense() {
    let attribute = |length: u16, kind: u16, value: [u8; 4]| {
        [&length.to_ne_bytes()[..], &kind.to_ne_bytes(), &value].concat()
    };
    for bad_length in [0, 3, 9] {
        let bytes = [
            attribute(6, 0x8001, [1, 2, 0, 0]),
            attribute(bad_length, 2, [0; 4]),
        ]
        .concat();
        assert_eq!(Attributes(&bytes).number(1), Some(258));
        assert_eq!(Attributes(&bytes).iter().count(), 1);
    }
}

#[test]
fn a_probe_passes_the_rules_if_its_servers_check_port_is_a_listeners() {
    for (port, check_port, passes) in [(90, 80, true), (80, 90, false)] {
        let servers = format!("[{{ address = '127.0.0.1:{port}', check_port = {check_port} }}]");
        let script = rules(&file("127.0.0.1:80", &servers), "test");
        assert_eq!(script.contains("@tcp_probed4"), passes, "{script}");
    }
}
