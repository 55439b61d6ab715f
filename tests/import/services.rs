//! Files for databases and other services, beside HAProxy, while their servers fail.

use std::{io, net::SocketAddr};

use crate::{
    pair::{Ask, Pair},
    sample,
    servers::{self, Mock},
    support::*,
};

fn over_tls(name: &'static str) -> Ask {
    Ask {
        sni: Some(name),
        ..Ask::at(1)
    }
}

#[test]
#[ignore = "run by make test-system"]
fn patroni_follows_the_leader_and_closes_the_old_ones_connections() {
    let servers = Mock::start::<4>(servers::http);
    let [_, _, first_api, second_api] = &servers;
    second_api.set_well(false);
    let pair = Pair::start(&sample("patroni"), &servers);
    pair.settles(&Ask::at(1), "one");
    pair.settles(&Ask::at(2), "two");
    let mut held = pair.addresses(1).map(Conn::open);
    assert!(held.iter_mut().all(|conn| conn.get("/").status == 200));

    first_api.set_well(false);
    pair.settles(&Ask::at(1), "closed");
    assert!(held.iter_mut().all(Conn::is_closed));
    second_api.set_well(true);
    pair.settles(&Ask::at(1), "two");
    pair.settles(&Ask::at(2), "one");
}

#[test]
#[ignore = "run by make test-system"]
fn galera_uses_one_backup_at_a_time_unless_all_are_asked_for() {
    let servers = Mock::start::<3>(servers::http);
    let pair = Pair::start(&sample("galera"), &servers);
    let stages = [("one", "one"), ("two", "three two"), ("three", "three")];
    for (server, (writer, readers)) in servers.iter().zip(stages) {
        pair.settles(&Ask::at(1), writer);
        pair.settles(&Ask::at(2), readers);
        server.set_well(false);
    }
    pair.settles(&Ask::at(1), "closed");
    servers[0].set_well(true);
    pair.settles(&Ask::at(1), "one");
}

/// The first line that comes back.
fn first_line(address: SocketAddr, request: &str) -> String {
    let ask = || -> io::Result<_> {
        let mut conn = Conn::new(try_connect(address)?);
        conn.try_send(request)?;
        conn.read_line()
    };
    ask().map_or("closed".into(), |line| line.trim().into())
}

#[test]
#[ignore = "run by make test-system"]
fn redis_finds_the_primary_by_a_conversation() {
    let servers = Mock::start::<2>(servers::redis);
    servers[0].set_well(false);
    let pair = Pair::start(&sample("redis"), &servers);
    let name = |address| first_line(address, "NAME\r\n");
    pair.settles_by(1, "two", name);
    pair.settles_by(2, "one two", name);
    servers[1].tcp.stop();
    servers[0].set_well(true);
    pair.settles_by(1, "one", name);
    pair.settles_by(2, "one", name);
}

#[test]
#[ignore = "run by make test-system"]
fn mail_servers_get_the_proxy_header_also_from_probes() {
    let servers = Mock::start::<2>(servers::smtp);
    let pair = Pair::start(&sample("mail"), &servers);
    let greeting = |address| first_line(address, "");
    pair.settles_by(1, "220 one 220 two", greeting);
    servers[0].set_well(false);
    pair.settles_by(1, "220 two", greeting);
}

#[test]
#[ignore = "run by make test-system"]
fn rabbitmq_admits_by_address_and_shares_by_weight() {
    let servers = Mock::start::<3>(servers::http);
    let pair = Pair::start(&sample("rabbitmq"), &servers);
    pair.settles(&Ask::at(1), "one two");
    for address in pair.addresses(1) {
        eventually_eq("the first server's share", 20, || {
            (0..30)
                .filter(|_| get(address, "/").header("x-server") == Some("one"))
                .count()
        });
    }
    servers[0].tcp.stop();
    pair.settles(&Ask::at(1), "two");
    for (source, wanted) in [
        ("127.0.0.1", ["two", "closed"]),
        ("127.0.1.6", ["closed", "two"]),
        ("127.0.1.7", ["two", "two"]),
        ("127.0.2.9", ["closed", "closed"]),
        ("127.0.3.2", ["two", "closed"]),
    ] {
        pair.settles(
            &Ask {
                source,
                ..Ask::at(1)
            },
            wanted[0],
        );
        pair.settles(
            &Ask {
                source,
                ..Ask::at(2)
            },
            wanted[1],
        );
    }
    servers[0].tcp.restart();
    pair.settles(
        &Ask {
            source: "127.0.3.1",
            ..Ask::at(2)
        },
        "one",
    );
}

#[test]
#[ignore = "run by make test-system"]
fn kubeadm_passes_tls_through_and_probes_over_it() {
    let servers = Mock::start::<2>(servers::https);
    let pair = Pair::start(&sample("kubeadm"), &servers);
    pair.settles(&over_tls("localhost"), "one two");
    servers[1].set_well(false);
    pair.settles(&over_tls("localhost"), "one");
}

#[test]
#[ignore = "run by make test-system"]
fn openshift_routes_by_sni_in_the_order_of_its_rules() {
    let servers = Mock::start::<2>(servers::https);
    let pair = Pair::start(&sample("openshift"), &servers);
    for (name, wanted) in [
        ("api.example.test", "one"),
        ("console.apps.example.test", "two"),
        ("closed.apps.example.test", "closed"),
        ("other.example.test", "closed"),
    ] {
        pair.settles(&over_tls(name), wanted);
    }
}

#[test]
#[ignore = "run by make test-system"]
fn vault_has_tls_on_both_sides_and_does_not_fail_open() {
    let servers = Mock::start::<2>(servers::https);
    servers[0].set_well(false);
    let pair = Pair::start(&sample("vault"), &servers);
    let ask = over_tls("localhost");
    pair.settles(&ask, "two");
    assert_eq!(
        pair.same_for(
            &ask,
            &["localhost"],
            &["/v1/sys/raw", "/v1/sys/rawer", "/v1/kv"]
        ),
        "403 two"
    );
    servers[1].set_well(false);
    pair.settles(&ask, "503");
}
