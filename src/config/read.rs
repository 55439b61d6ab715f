//! Reads a file's text into a `Config`, gathering every error on the way.

mod breaker;
mod bulk;
mod check;
mod hints;
mod listener;
mod overlap;
mod pool;
mod route;
mod scalar;
mod syntax;
mod walk;

use std::{
    collections::{BTreeMap, HashMap},
    net::{Ipv4Addr, SocketAddr},
    num::NonZero,
    path::Path,
    sync::Arc,
    thread,
    time::Duration,
};

pub use self::scalar::check_name;
use self::walk::{Reader, Table, Value};
use super::{
    AccessLog, Admin, Config, Dns, Error, Log, LogFormat, LogLevel,
    address::socket_address,
    error::Problem,
    fit::{Usage, pools_of},
    keys::MAX_WORKERS,
    read_text,
};

const MAX_FILE_SIZE: u64 = 64 << 20;
/// The parser bounds nested brackets and dotted keys at 80 each, but together they reach 6,400
/// levels, which are freed recursively. Only the pages that are touched cost memory.
const STACK_SIZE: usize = 16 << 20;

/// Reads and checks the file at `path`, but none of the files that it names.
pub fn load(path: &Path) -> Result<Config, Error> {
    parse(&read_text(path, MAX_FILE_SIZE).map_err(whole_file)?, path)
}

/// `path` names the file in errors, and relative paths start from its folder.
pub fn parse(text: &str, path: &Path) -> Result<Config, Error> {
    let name = path.display().to_string();
    let cannot = |error| whole_file(format!("cannot read {name}: {error}"));
    let file = std::path::absolute(path).map_err(cannot)?;
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let read = || {
        let root = syntax::parse(text, &name)?;
        let reader = Reader::new(&root, file.parent().unwrap_or(&file));
        let config = reader.root().table().map(config);
        match (config, reader.problems(text, &name)) {
            (Some(config), problems) if problems.is_empty() => Ok(config),
            (_, problems) => Err(Error::new(problems)),
        }
    };
    thread::scope(|scope| {
        let builder = thread::Builder::new()
            .name("config".into())
            .stack_size(STACK_SIZE);
        let reading = builder.spawn_scoped(scope, read).map_err(cannot)?;
        reading
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn whole_file(message: String) -> Error {
    Error::new(vec![Problem::new("", &message, None)])
}

/// A value with an error is replaced by its default or left out, so that reading goes on.
fn config(file: Table) -> Config {
    let named = |key| file.value(key).map(Value::entries).unwrap_or_default();
    let (listeners, pools) = (named("listeners"), named("pools"));
    if listeners.is_empty() && pools.is_empty() && file.is_sound() {
        file.fail("there is no listener and no pool; start with [listeners.NAME] and [pools.NAME]");
    }
    for (name, value) in listeners.iter().chain(&pools) {
        value.check(check_name(name));
    }
    let cores = || thread::available_parallelism().map_or(1, NonZero::get);
    let mut config = Config {
        workers: file
            .get::<u32>("workers")
            .map_or_else(|| cores().min(MAX_WORKERS as usize), |n| n as usize),
        drain_timeout: file.get("drain_timeout").unwrap_or(Duration::from_secs(30)),
        admin: admin(file.section("admin")),
        log: log(file.section("log")),
        dns: dns(file.section("dns")),
        listeners: BTreeMap::new(),
        pools: BTreeMap::new(),
    };

    let mut shared = listener::Shared {
        pools: pools.iter().map(|&(name, _)| name).collect(),
        claims: Vec::new(),
        patterns: HashMap::new(),
    };
    let drafts: Vec<_> = listeners
        .iter()
        .filter_map(|&(name, value)| {
            Some((name, listener::read(name, value.table()?, &mut shared)))
        })
        .collect();
    overlap::check(shared.claims, config.admin.address);

    let mut usage = HashMap::new();
    for (name, draft) in &drafts {
        if draft.is_sure {
            Usage::record(&mut usage, name, &draft.listener);
        } else {
            pools_of(&draft.listener).for_each(|pool| usage.entry(pool).or_default().unsure = true);
        }
    }
    for (name, value) in pools {
        if let Some(table) = value.table() {
            let pool = pool::read(table, &usage.get(name).copied().unwrap_or_default());
            config.pools.insert(name.into(), Arc::new(pool));
        }
    }
    for (name, draft) in drafts {
        draft.check_families(&config.pools);
        config
            .listeners
            .insert(name.into(), Arc::new(draft.listener));
    }
    config
}

fn admin(table: Table) -> Admin {
    let address = |text: &str| match text.eq_ignore_ascii_case("none") {
        true => Ok(None),
        false => socket_address(text, None).map(Some),
    };
    Admin {
        address: match table.value("address") {
            Some(value) => value.parse(address).flatten(),
            None => Some(SocketAddr::from((Ipv4Addr::LOCALHOST, 9190))),
        },
        socket: table.get("socket"),
        token_file: table.get("token_file"),
        public_status: table.get("public_status").unwrap_or(false),
    }
}

fn log(table: Table) -> Log {
    let access = |value: Value| match value.text()?.trim().eq_ignore_ascii_case("stdout") {
        true => Some(AccessLog::Stdout),
        false => value.read().map(AccessLog::File),
    };
    Log {
        level: table.get("level").unwrap_or(LogLevel::Info),
        format: table.get("format").unwrap_or(LogFormat::Text),
        access: table.value("access").and_then(access),
    }
}

fn dns(table: Table) -> Dns {
    let nameserver = |value: Value| value.parse(|text| socket_address(text, Some(53)));
    Dns {
        nameservers: table.items("nameservers").filter_map(nameserver).collect(),
        refresh: table.get("refresh"),
        hold: table.get("hold").unwrap_or(Duration::from_secs(120)),
    }
}
