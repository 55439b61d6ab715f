//! The top level of the file, and the rules that span listeners and pools.

use std::{
    collections::{BTreeMap, HashMap},
    num::NonZero,
    path::PathBuf,
    sync::Arc,
    thread,
    time::Duration,
};

use super::{
    acme::{ACME, Acme},
    address::ServerAddress,
    environment::Environment,
    listener::{Forwarding, LISTENER, Listener},
    name::check_name,
    overlap::{self, Claim},
    pool::{POOL, Pool},
    print::{Lines, Printed},
    process::{ADMIN, Admin, DNS, Dns, LOG, Log},
    protocol::Protocol,
    read::walk::{Table, Value},
    section::{Section, section},
    server::unreachable_by,
    shape::{
        Keys, Shape,
        Shape::{Count, Flag, Named, Text, Time},
    },
    usage::Usage,
    warnings::Warnings,
};

pub(super) const FILE: Shape = Shape::Table(Keys(&[Config::KEYS]), "");
const MAX_WORKERS: u32 = 1024;

section! {
    /// A whole file, with defaults filled in, paths absolute and every reference checked.
    pub struct Config {
        /// Forwarding threads. By default, one for each core that the process may use.
        workers: usize = Computed, Count(1, MAX_WORKERS),
            read |table, _| table.get("workers").or_else(|| Some(cores()));
        /// How long a stop or a removed listener or server waits for connections.
        drain_timeout: Duration = r#""30s""#, Time(0);
        /// How long an old process keeps the connections that it could not hand over. By default,
        /// `drain_timeout`.
        upgrade_timeout: Option<Duration> = Unset, Time(0);
        /// Replaces ${NAME} and ${NAME:-default} in strings with environment variables.
        expand_env: bool = "false", Flag;
        /// At a stop, how long `/readyz` is 503 while the listeners still accept.
        stop_delay: Duration = r#""0s""#, Time(0);
        /// Where health, circuits, DNS results and operators' changes are saved for the next start.
        state_file: Option<PathBuf> = Unset, Text;
        /// Metrics, the status page and the API.
        admin: Admin = Computed, ADMIN, read |table, _| Admin::read_keys(table.section("admin"), &());
        /// The event log and the access log.
        log: Log = Computed, LOG, read |table, _| Log::read_keys(table.section("log"), &());
        /// How the names of servers are resolved.
        dns: Dns = Computed, DNS, read |table, _| Dns::read_keys(table.section("dns"), &());
        /// The authority that issues the certificates for `tls.acme`.
        acme: Option<Acme> = Unset, ACME;
        // These two depend on each other, so `Config::read` fills them in.
        /// What receives traffic, by name.
        listeners: BTreeMap<String, Arc<Listener>> = Unset, Named(&LISTENER),
            read |_, _| None, print |config, _| named(&config.listeners, |_, listener| listener.print());
        /// Sets of servers, by name.
        pools: BTreeMap<String, Arc<Pool>> = Unset, Named(&POOL),
            read |_, _| None, print |config, _| config.print_pools();
    }
    with {
        warnings: Warnings = |_, _| Some(Warnings::default());
        environment: Environment = |_, _| Some(Environment::default());
    }
}

fn cores() -> usize {
    thread::available_parallelism()
        .map_or(1, NonZero::get)
        .min(MAX_WORKERS as usize)
}

fn named<T>(all: &BTreeMap<String, Arc<T>>, lines: impl Fn(&str, &T) -> Lines) -> Printed {
    Printed::Named(
        all.iter()
            .map(|(name, one)| (name.clone(), lines(name, one)))
            .collect(),
    )
}

impl Config {
    /// Every key that applies, defaults included, as a file that loads to an equal `Config`.
    pub fn to_toml(&self) -> String {
        self.environment.hide_in_file(self.lines(&()).to_toml())
    }

    /// Why an operator cannot add this server to a pool, as `"cause; fix"`.
    pub fn refuses_server(&self, pool: &str, address: &ServerAddress) -> Option<String> {
        let usage = self.usage().remove(pool).unwrap_or_default();
        let check = self.pools.get(pool)?.check.as_ref();
        let check = check.filter(|_| matches!(address, ServerAddress::Unix(_)));
        unreachable_by(&usage, address).or_else(|| check?.kind.check_type().needs_ip())
    }

    pub(super) fn usage(&self) -> HashMap<&str, Usage<'_>> {
        let mut usage = HashMap::new();
        for (name, listener) in &self.listeners {
            Usage::record(&mut usage, name, listener);
        }
        usage
    }

    fn print_pools(&self) -> Printed {
        let usage = self.usage();
        named(&self.pools, |name, pool| {
            pool.print(&usage.get(name).copied().unwrap_or_default())
        })
    }

    pub(super) fn read(file: Table) -> Option<Self> {
        let named = |key| file.value(key).map(Value::entries).unwrap_or_default();
        let (listeners, pools) = (named("listeners"), named("pools"));
        if listeners.is_empty() && pools.is_empty() && file.is_sound() {
            file.fail(
                "there is no listener and no pool; start with [listeners.NAME] and [pools.NAME]",
            );
        }
        for (name, value) in listeners.iter().chain(&pools) {
            value.check(check_name(name));
        }
        let mut config = Self::read_keys(file, &())?;

        let drafts: Vec<_> = listeners
            .iter()
            .filter_map(|&(name, value)| Draft::read(name, value.table()?))
            .collect();
        overlap::check(
            drafts.iter().flat_map(Draft::claims).collect(),
            config.admin.address,
        );

        let mut usage = HashMap::new();
        for draft in &drafts {
            if draft.is_sure {
                Usage::record(&mut usage, draft.name, &draft.listener);
            } else {
                for pool in draft.listener.pools() {
                    usage.entry(pool).or_default().unsure = true;
                }
            }
        }
        for (name, value) in pools {
            let usage = usage.get(name).copied().unwrap_or_default();
            if let Some(pool) = value.table().and_then(|table| Pool::read(table, &usage)) {
                config.pools.insert(name.into(), Arc::new(pool));
            }
        }
        for draft in drafts {
            draft.check_families(&config.pools);
            config
                .listeners
                .insert(draft.name.into(), Arc::new(draft.listener));
        }
        Some(config)
    }
}

/// A listener that may have errors.
struct Draft<'a> {
    name: &'a str,
    listener: Listener,
    /// Whether the keys that decide how its pools are used were all readable.
    is_sure: bool,
    table: Table<'a>,
}

impl<'a> Draft<'a> {
    fn read(name: &'a str, table: Table<'a>) -> Option<Self> {
        let listener = Listener::read(table)?;
        let addresses = listener.address.len();
        let is_sure = table.get::<Protocol>("protocol").is_some()
            && addresses != 0
            && addresses == table.items("address").count();
        Some(Self {
            name,
            listener,
            is_sure,
            table,
        })
    }

    fn claims(&self) -> impl Iterator<Item = Claim<'a>> {
        let protocol = self.table.get::<Protocol>("protocol");
        let has_http3 = protocol == Some(Protocol::Https) && self.table.get("http3") == Some(true);
        self.table.items("address").filter_map(move |value| {
            Some(Claim {
                listener: self.name,
                is_udp: protocol? == Protocol::Udp,
                has_http3,
                address: value.read()?,
                value,
            })
        })
    }

    /// The kernel rewrites addresses within a family; only a proxy can cross to the other.
    fn check_families(&self, pools: &BTreeMap<String, Arc<Pool>>) {
        let Listener {
            forwarding: Forwarding::Kernel,
            pool: Some(pool),
            address,
            ..
        } = &self.listener
        else {
            return;
        };
        let servers = pools.get(pool).map_or(&[][..], |pool| &pool.servers);
        let listens = |ipv4| address.iter().any(|own| own.ip.is_ipv4() == ipv4);
        let (ipv4, ipv6) = (listens(true), listens(false));
        let is_reachable = |address: &ServerAddress| match address {
            ServerAddress::Ip(ip, _) if ip.is_ipv4() => ipv4,
            ServerAddress::Ip(..) => ipv6,
            _ => true,
        };
        if self.is_sure
            && !servers.is_empty()
            && !servers.iter().any(|server| is_reachable(&server.address))
        {
            self.table.fail_at(
                "pool",
                "kernel forwarding cannot cross between IPv4 and IPv6, and this pool has no server \
                 of the listener's family; add one, or set forwarding = \"proxy\"",
            );
        }
    }
}
