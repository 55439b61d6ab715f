//! What the targets in `fuzz/` run. Each takes any bytes, and panics if a property does not hold.

use std::{
    fs::File,
    io::Write,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    os::fd::AsRawFd,
    path::Path,
    sync::{Arc, LazyLock},
    time::Duration,
};

use http::{Method, Version};
use rustix::fs::{MemfdFlags, memfd_create};

use crate::{
    check::SynReply,
    config::{self, Action, Config, PathMatch, ProxyVersion, ServerAddress},
    discovery::Discovery,
    http::properties,
    import,
    net::proxy_protocol::{self, Parsed},
    pool::{Ask, EventBus, Idle, Local, Location, Pool, Settings, Spec, Terms},
    route::{self, Incoming, Router},
    runtime::State,
    tls::{
        Opening,
        sni::{self, Peek},
    },
};

const FILE: &str = "/etc/evenkeel/evenkeel.toml";
/// A valid file with one key on each line, which several targets start from.
const SAMPLE: &str = include_str!("../fuzz/seeds/config_text/sample.toml");

static CONFIG: LazyLock<Config> =
    LazyLock::new(|| config::parse(SAMPLE, Path::new(FILE)).unwrap_or_else(|e| panic!("{e}")));

/// A file in any encoding.
pub fn config_text(bytes: &[u8]) {
    let mut file = File::from(memfd_create("config", MemfdFlags::CLOEXEC).unwrap());
    file.write_all(bytes).unwrap();
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    if let Ok(text) = config::read_text(Path::new(&path), 1 << 20) {
        round_trip(&text);
    }
}

/// The sample with one value replaced. Two bytes say which, and whether the rest is quoted.
pub fn config_value(bytes: &[u8]) {
    let [line, quoted, value @ ..] = bytes else {
        return;
    };
    let mut value = String::from_utf8_lossy(value).into_owned();
    if quoted % 2 == 1 {
        value = toml::Value::String(value).to_string();
    }
    let mut lines: Vec<String> = SAMPLE.lines().map(Into::into).collect();
    if let Some(line) = lines.get_mut(usize::from(*line))
        && let Some((key, _)) = line.split_once(" = ")
    {
        *line = format!("{key} = {value}");
        round_trip(&lines.join("\n"));
    }
}

/// What is refused has a message, and what is accepted prints as a file that means the same.
fn round_trip(text: &str) {
    match config::parse(text, Path::new(FILE)) {
        Err(error) => assert!(!error.to_string().is_empty()),
        Ok(config) => {
            let printed = config.to_toml();
            match config::parse(&printed, Path::new(FILE)) {
                Ok(again) => assert!(again == config, "this means something else:\n{printed}"),
                Err(error) => panic!("this does not load:\n{printed}\n{error}"),
            }
        }
    }
}

/// An HAProxy file gives TOML, in which none of its text has become a key or left a comment.
pub fn import_haproxy(bytes: &[u8]) {
    let Ok(imported) = import::haproxy(&String::from_utf8_lossy(bytes)) else {
        return;
    };
    let file: toml::Table =
        (imported.toml.parse()).unwrap_or_else(|error| panic!("{}\n{error}", imported.toml));
    let known = [
        "expand_env",
        "drain_timeout",
        "admin",
        "dns",
        "listeners",
        "pools",
    ];
    assert!(file.keys().all(|key| known.contains(&key.as_str())));
    assert!(!imported.messages.concat().contains(char::is_control));
    assert_eq!(imported.is_faithful, !imported.toml.starts_with("# error:"));
}

/// A header reads the same however it is cut into packets, and after we have passed it on.
pub fn proxy_header(bytes: &[u8]) {
    let whole = proxy_protocol::parse(bytes);
    let Parsed::Header { length, ends } = whole else {
        return;
    };
    assert_eq!(proxy_protocol::parse(&bytes[..length]), whole);
    for cut in 0..length {
        assert_eq!(proxy_protocol::parse(&bytes[..cut]), Parsed::Incomplete);
    }
    let Some(given) = ends else { return };
    for version in [ProxyVersion::V1, ProxyVersion::V2] {
        let header = proxy_protocol::encode(version, given).unwrap();
        let length = header.len();
        assert_eq!(
            proxy_protocol::parse(&header),
            Parsed::Header { length, ends }
        );
    }
}

/// A name is plain text, and no packet boundary changes the verdict.
pub fn sni(bytes: &[u8]) {
    if let Some(Opening::InvalidName(hello)) = Opening::of(bytes) {
        let changed = hello.record.iter().zip(bytes).filter(|(a, b)| a != b);
        assert_eq!(changed.count(), 2);
    }
    let whole = sni::peek(bytes);
    if let Peek::Name(name) = &whole {
        assert!((1..=253).contains(&name.len()));
        assert!(
            (name.bytes()).all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.' | b'_'))
        );
    }
    for cut in (0..bytes.len()).step_by(bytes.len() / 16 + 1) {
        let early = sni::peek(&bytes[..cut]);
        assert!(early == Peek::More || early == whole, "{early:?} at {cut}");
    }
}

/// A host, a space and a target, against the sample's routes.
pub fn route(bytes: &[u8]) {
    static ROUTER: LazyLock<Router> =
        LazyLock::new(|| Router::new(&CONFIG.listeners["web"].routes));
    let text = String::from_utf8_lossy(bytes);
    let (host, target) = text.split_once(' ').unwrap_or((&text, ""));
    let (path, query) = (target.split_once('?')).map_or((target, None), |(p, q)| (p, Some(q)));
    let find = |host: &str, path: &str| {
        let connection = Incoming::connection(Ipv4Addr::LOCALHOST.into(), Some(host));
        ROUTER.find(&Incoming { path, ..connection })
    };
    let found = find(host, path);
    assert_eq!(found, find(&host.to_ascii_uppercase(), path));
    if path.starts_with('/') {
        let detour = format!("/x/%2E./.{path}");
        assert_eq!(found, find(host, &detour));
    }
    let Some(route) = found.map(|index| &CONFIG.listeners["web"].routes[index]) else {
        return;
    };
    if let PathMatch::Prefix(prefix) = &route.path {
        let rest = String::from_utf8(route::replace_prefix(path.as_bytes(), prefix, "/")).unwrap();
        assert!(rest.starts_with('/'), "{rest}");
        let plain = rest.to_ascii_lowercase().replace("%2e", ".");
        assert!(!plain.split('/').any(|part| part == ".."), "{rest}");
    }
    if let Action::Redirect(redirect) = &route.action {
        let to = route::redirect_target(&redirect.to, host, path, query);
        assert!(to.bytes().all(|byte| byte.is_ascii_graphic()), "{to}");
        assert!(!to.starts_with("//") && !to.starts_with("/\\"), "{to}");
    }
}

/// What a client sends over HTTP/1.
pub fn http_request(bytes: &[u8]) {
    properties::request(bytes);
}

/// A byte that chooses the request's method and version, and what a server sends over HTTP/1.
pub fn http_response(bytes: &[u8]) {
    if let [choice, bytes @ ..] = bytes {
        let method = [Method::GET, Method::HEAD];
        let version = [Version::HTTP_11, Version::HTTP_10][usize::from(choice >> 1 & 1)];
        properties::response(bytes, &method[usize::from(choice & 1)], version);
    }
}

/// A packet from a raw socket of either family. It never matches two unrelated probes.
pub fn syn_reply(bytes: &[u8]) {
    for from in [IpAddr::V4(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()] {
        if let Some(answer) = SynReply::parse(from, bytes) {
            assert_eq!(answer.from.ip(), from);
            assert!(!(answer.acknowledges(u32::MAX) && answer.acknowledges(64)));
        }
    }
}

/// An upgrade's state. What parses must restore, serve, and be fit to hand over again.
pub fn handover(bytes: &[u8]) {
    let Ok(mut state) = State::parse(bytes) else {
        return;
    };
    let discovery = Discovery::new(state.names);
    state.overrides.reconcile(&CONFIG);
    let mut now = Duration::from_secs(1000);
    for (name, config) in &CONFIG.pools {
        let mut specs = Vec::new();
        state.overrides.visit(name, &config.servers, |server| {
            let addresses = match server.address {
                ServerAddress::Ip(ip, port) => vec![(ip, port)],
                _ => (discovery.answer(&server.address).unwrap_or_default().iter())
                    .map(|endpoint| (endpoint.ip, endpoint.port))
                    .collect(),
            };
            specs.extend(addresses.into_iter().map(|(ip, port)| Spec {
                name: server.name.as_str().into(),
                location: Location::new(ip, port),
                host: None,
                check_port: None,
                drained: server.drained,
                weight: server.weight,
                priority: server.priority,
                weight_from_dns: false,
                absent: false,
            }));
        });
        let settings = Arc::new(Settings {
            config: config.clone(),
            tls: None,
            login: Default::default(),
        });
        let pool = Arc::new(Pool::new(
            name,
            settings.clone(),
            Arc::new(EventBus::new(1)),
        ));
        pool.restore(state.pools.remove(name).unwrap_or_default(), now);
        let terms = Terms {
            hold: true,
            awaited: false,
            resolved: false,
            drain_timeout: CONFIG.drain_timeout,
        };
        pool.update(settings, &specs, terms, &Default::default(), now);
        for passed in [true, false, false, true] {
            exercise(&pool, passed, now);
            now += Duration::from_secs(20);
        }
        state.pools.insert(name.clone(), pool.save(now));
    }
    state.names = discovery.save();
    State::parse(&serde_json::to_vec(&state).unwrap()).unwrap();
}

/// One call, one probe of each server, and one look at the status.
fn exercise(pool: &Arc<Pool>, passed: bool, now: Duration) {
    let ask = Ask {
        client: Ipv4Addr::LOCALHOST.into(),
        key: None,
        cookie: None,
        tried: &[],
        lasting: true,
        now,
    };
    match Local::<Bare>::new(pool.clone(), 0).pick(ask) {
        Ok(mut lease) if passed => lease.succeeded(Duration::ZERO, now),
        Ok(mut lease) => lease.failed(now),
        Err(_) => {}
    }
    for server in pool.servers() {
        pool.report(&server, passed, "probed".into(), Duration::ZERO, now);
    }
    pool.settle(now);
    pool.status(now);
}

#[derive(Default)]
struct Bare;

impl Idle for Bare {
    fn tidy(&self, _: Duration) -> bool {
        false
    }

    fn clear(&self) {}
}

/// Also keeps this file compiling, as only a fuzz build would use it otherwise.
#[test]
fn every_target_takes_its_seeds() {
    let targets = [
        ("config_text", config_text as fn(&[u8])),
        ("config_value", config_value),
        ("handover", handover),
        ("http_request", http_request),
        ("http_response", http_response),
        ("import_haproxy", import_haproxy),
        ("proxy_header", proxy_header),
        ("route", route),
        ("sni", sni),
        ("syn_reply", syn_reply),
    ];
    let seeds = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds");
    assert_eq!(seeds.read_dir().unwrap().count(), targets.len());
    for (name, target) in targets {
        for seed in seeds.join(name).read_dir().unwrap() {
            target(&std::fs::read(seed.unwrap().path()).unwrap());
        }
    }
}
