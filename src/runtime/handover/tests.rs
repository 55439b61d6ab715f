//! The JSON files here were handed over by real processes. Every later release must read them, so
//! they are never edited: a new version adds its own.

use std::{net::IpAddr, os::fd::OwnedFd, path::Path, thread, time::Duration};

use serde_json::Value;

use super::*;
use crate::{
    config,
    discovery::Discovery,
    net::listen::Transport,
    pool::{Ask, EventBus, Idle, Local, Pool, Settings},
    runtime::pools::Pools,
};

const V1: &str = include_str!("v1.json");
const V1_FLAGS: &str = include_str!("v1-flags.json");
/// The monotonic clock just after `V1` was written.
const THEN: Duration = Duration::from_secs(3750);

/// What a new process makes of `V1`.
fn restored() -> (BTreeMap<String, Arc<Pool>>, Discovery, ServerOverrides) {
    let state = State::parse(V1.as_bytes()).unwrap();
    let config = config::parse(include_str!("v1.toml"), Path::new("/v1.toml")).unwrap();
    let discovery = Discovery::new(state.names);
    let mut pools = Pools::new(Arc::new(EventBus::new(1)), state.pools, state.overrides);
    pools.prepare(&Arc::new(config.clone()), &discovery);
    let settings = |(name, config)| {
        (
            name,
            Arc::new(Settings {
                config,
                tls: None,
                login: Default::default(),
            }),
        )
    };
    let settings = config.pools.into_iter().map(settings).collect();
    pools.apply(&settings, &discovery, THEN);
    (pools.by_name().clone(), discovery, pools.overrides)
}

/// Whether `new` has all that `old` has, in any order. It may have more fields.
fn holds(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => old
            .iter()
            .all(|(key, old)| new.get(key).is_some_and(|new| holds(new, old))),
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && old.iter().all(|old| new.iter().any(|new| holds(new, old)))
        }
        _ => new == old,
    }
}

#[test]
fn version_1_loses_nothing_on_its_way_through_a_process() {
    let (pools, discovery, overrides) = restored();
    let saved = pools.into_iter().map(|(name, it)| (name, it.save(THEN)));
    let again = State {
        pools: saved.collect(),
        names: discovery.save(),
        overrides,
        ..State::parse(V1.as_bytes()).unwrap()
    };
    let flags = State::parse(V1_FLAGS.as_bytes()).unwrap();
    for (state, text) in [(again, V1), (flags, V1_FLAGS)] {
        let new = serde_json::to_value(state).unwrap();
        assert!(holds(&new, &serde_json::from_str(text).unwrap()), "{new}");
    }
}

#[test]
fn version_1_gives_each_server_its_state() {
    let (pools, ..) = restored();
    let servers = pools.values().flat_map(|pool| pool.status(THEN).servers);
    let lines = servers.map(|it| {
        let (health, circuit) = (it.health.name(), it.circuit.map_or("-", |c| c.name()));
        let (name, reason) = (&it.server.name, it.reason.unwrap_or_default());
        format!(
            "{name} {health} {circuit} {}/{} {reason}",
            it.weight, it.priority
        )
    });
    let wanted = [
        "127.0.0.1:24004 detecting - 10/0 new",
        "127.0.0.1:24001 healthy - 10/0",
        "web.test@127.0.0.2:24001 disabled - 10/0",
        "_web._udp.test@127.0.0.2:24005 disabled - 7/1",
        "_web._udp.test@[::1]:24005 disabled - 7/1",
        "good healthy closed 10/0",
        "broken healthy open 10/0",
        "down unhealthy closed 10/0 connection refused",
        "drained healthy closed 3/1 drained",
        "forced healthy forced_open 10/1",
        "added healthy closed 7/2",
    ];
    let lines = Vec::from_iter(lines);
    assert_eq!(lines.len(), wanted.len(), "{lines:#?}");
    for (line, wanted) in lines.iter().zip(wanted) {
        assert!(line.starts_with(wanted), "{line}");
    }
}

#[derive(Default)]
struct Bare;

impl Idle for Bare {
    fn tidy(&self, _: Duration) -> bool {
        false
    }

    fn clear(&self) {}
}

#[test]
fn version_1_sends_clients_where_they_went() {
    let (pools, ..) = restored();
    let reach = |pool: &str, client: u8, now| {
        let ask = Ask {
            client: IpAddr::from([127, 0, 0, client]),
            key: None,
            cookie: None,
            tried: &[],
            lasting: false,
            now,
        };
        let lease = Local::<Bare>::new(pools[pool].clone(), 0).pick(ask);
        let mut lease = lease.unwrap();
        // One that is dropped unjudged would show its circuit the real clock.
        lease.succeeded(Duration::ZERO, now);
        lease.server().name.to_string()
    };
    assert_eq!(reach("moving", 2, THEN), "127.0.0.1:24001");
    let circuit_expired = THEN + Duration::from_secs(600);
    for _ in 0..3 {
        for (client, server) in [(2, "good"), (4, "good"), (3, "broken")] {
            assert_eq!(reach("web", client, circuit_expired), server);
        }
    }
}

#[test]
fn version_1_names_every_kind_of_socket() {
    let sockets = |text: &str| State::parse(text.as_bytes()).unwrap().sockets;
    let (all, at) = ([V1, V1_FLAGS].map(sockets).concat(), |text: &str| {
        text.parse().unwrap()
    });
    for purpose in [
        Purpose::Listener(Transport::Tcp, at("127.0.0.1:24080")),
        Purpose::Listener(Transport::Udp, at("[::1]:24081")),
        Purpose::AdminTcp(at("127.0.0.1:24190")),
        Purpose::AdminPath("/tmp/evenkeel.sock".into()),
        Purpose::AdminPrivate,
    ] {
        assert!(all.contains(&purpose), "{purpose:?}");
    }
}

#[test]
fn added_fields_are_ignored_and_a_later_version_is_refused() {
    let odd = br#"{"version": 1, "added": [], "instance": "x; flush ruleset"}"#;
    assert_eq!(State::parse(odd).unwrap().instance, None);
    let error = State::parse(br#"{"version": 4000, "pools": 0}"#)
        .err()
        .unwrap();
    assert!(error.to_string().contains("version 4000"), "{error}");
    assert!(State::parse(&V1.as_bytes()[..V1.len() / 2]).is_err());
}

#[test]
fn sockets_arrive_in_their_order_across_batches_and_errors_come_back() {
    let (old, new) = UnixStream::pair().unwrap();
    let pair = UnixStream::pair().unwrap();
    let ends = [pair.0, pair.1].map(|end| Arc::new(Socket::from(OwnedFd::from(end))));
    let inode = |socket: &Arc<Socket>| rustix::fs::fstat(socket).unwrap().st_ino;
    let sent = Vec::from_iter((0..BATCH + 7).map(|n| ends[n % 3 % 2].clone()));
    let sockets = sent.iter().map(|it| (Purpose::AdminPrivate, it.clone()));
    let (state, sockets) = (State::parse(V1.as_bytes()).unwrap(), sockets.collect());
    let giver = thread::spawn(move || give(&old, state, sockets, Vec::new()).unwrap());

    let predecessor = Predecessor::new(new);
    let Inheritance { state, sockets, .. } = predecessor.inherit().unwrap();
    assert_eq!(state.instance.as_deref(), Some("aee922967cad54fe"));
    let received = &sockets.open[&Purpose::AdminPrivate];
    assert!(received.iter().map(inode).eq(sent.iter().map(inode)));
    predecessor.answer(&["two\nlines".into()]);
    assert_eq!(
        giver.join().unwrap(),
        Answer::Errors(vec!["two\nlines".into()])
    );
}

#[test]
fn a_version_1_session_is_read_whole() {
    let session = serde_json::json!({
        "door": 1,
        "client": "127.0.0.1:40000",
        "called": "127.0.0.2",
        "server": "game-1",
        "last_heard": { "secs": 500, "nanos": 7 },
    });
    let text = serde_json::json!({ "version": 1, "sessions": [session] }).to_string();
    let state = State::parse(text.as_bytes()).unwrap();
    assert_eq!(serde_json::to_value(&state.sessions[0]).unwrap(), session);
}
