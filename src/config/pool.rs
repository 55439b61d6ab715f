//! `[pools.NAME]`.

use std::{sync::Arc, time::Duration};

use super::{
    Role,
    breaker::{BREAKER, Breaker},
    check::{CHECK, Check},
    check_type::{CheckType, check_type},
    hash_key::{HashKey, hash_key},
    print::Lines,
    protocol::HttpVersion,
    queue::{QUEUE, Queue},
    read::walk::Table,
    section::{Section, section},
    server::{self, SERVER, Server},
    shape::{
        Keys, LIMIT, STATUSES, Shape,
        Shape::{Count, Flag, List, Text, TextOr, Time, Word},
    },
    status::StatusSet,
    sticky::{STICKY, Sticky},
    tls::{POOL_TLS, PoolTls},
    usage::Usage,
    words::{Word as _, words},
};

pub(super) const POOL: Shape = Shape::Table(
    Keys(&[Pool::KEYS]),
    "[pools.NAME], with its keys on the lines below",
);

section! {
    pub struct Pool in Context {
        /// Each is HOST:PORT, srv://NAME, unix:/PATH or a table.
        servers: Vec<Server> = Required, List(&TextOr(&SERVER)),
            read |table, context| Some(server::read_all(table, context.usage));
        /// How a server is picked.
        strategy: Strategy = r#""weighted_round_robin""#, Word(Strategy::WORDS);
        /// What the hash strategy hashes: source_ip, path, header:NAME or cookie:NAME.
        hash_key: HashKey = r#""source_ip""#, Text, fits hashing,
            read |table, context| table.parse("hash_key", |text| usable_hash_key(text, context.usage));
        /// Keeps a client on one server.
        sticky: Option<Sticky> = Unset, STICKY, fits proxied,
            read |table, context| Some(Sticky::read(table.table("sticky")?, context.usage));
        /// A server that becomes usable beside others ramps up to its weight over this time.
        slow_start: Option<Duration> = Unset, Time(0), fits proxied,
            read |table, _| Some(table.get("slow_start").filter(|time| *time != Duration::ZERO));
        /// With no healthy server, the unhealthy ones get the traffic.
        fail_open: bool = "true", Flag;
        /// What happens to open connections when their server turns unhealthy.
        on_unhealthy: OnUnhealthy = r#""keep""#, Word(OnUnhealthy::WORDS);
        /// Traffic that moved to a standby moves back once a preferred server is usable again.
        failback: bool = "true", Flag;
        /// What happens to a standby's open connections when traffic moves back from it.
        on_outranked: OnUnhealthy = r#""keep""#, Word(OnUnhealthy::WORDS);
        /// Time allowed to connect to a server.
        connect_timeout: Duration = r#""4s""#, Time(1), fits some_streams;
        /// Time allowed from the end of an HTTP request to the response head.
        response_timeout: Duration = r#""60s""#, Time(1), fits http;
        /// How long an unused connection to an HTTP server is kept.
        idle_timeout: Duration = r#""4s""#, Time(0), fits http;
        /// Further servers tried after a failure that allows it.
        retries: u32 = "2", Count(0, 100), fits some_streams;
        /// Statuses after which an idempotent request is retried.
        retry_status: StatusSet = Unset, STATUSES, fits http;
        /// Connections, sessions or requests in flight on each server.
        max_connections: Option<u32> = Unset, LIMIT, fits proxied;
        /// Lets requests and connections wait while every server is at max_connections.
        queue: Option<Queue> = Unset, QUEUE, fits only_streams,
            read |table, _| Some(Queue::read(table));
        /// Sends servers a PROXY header.
        proxy_protocol: Option<ProxyVersion> = Unset, Word(ProxyVersion::WORDS), fits only_streams;
        /// What servers speak: 2 for gRPC.
        http_version: HttpVersion = r#""1.1""#, Word(HttpVersion::WORDS), fits http_or_its_check;
        /// Turns on TLS toward servers.
        tls: Option<PoolTls> = Unset, POOL_TLS, fits only_streams;
        // `None` is `type = "none"`. It is read last, since it needs the servers.
        /// How servers are probed.
        check: Option<Check> = Unset, CHECK,
            read |_, _| None, print |pool, _| Check::print(pool.check.as_ref());
        /// Turns on a circuit for each server, driven by real traffic.
        breaker: Option<Arc<Breaker>> = Unset, BREAKER, fits only_streams,
            read |table, context| Some(Breaker::read(table.table("breaker")?, context.usage).map(Arc::new)),
            print |pool, context| pool.breaker.as_ref().map(|breaker| breaker.print(context.usage));
    }
}

words! {
    pub enum Strategy {
        WeightedRoundRobin,
        RoundRobin,
        LeastConnections,
        LeastLatency,
        Hash,
        Shuffle,
        Failover,
    }

    pub enum OnUnhealthy { Keep, Close }

    pub enum ProxyVersion { V1, V2 }
}

impl Strategy {
    pub fn name(self) -> &'static str {
        self.word()
    }
}

/// What decides which keys fit. `None` after an error.
pub(super) struct Context<'a> {
    usage: &'a Usage<'a>,
    check: Option<CheckType>,
    hashes: Option<bool>,
}

fn proxied(context: &Context) -> Option<String> {
    context
        .usage
        .needs_proxy("this", "remove it, or set forwarding = \"proxy\" there")
}

fn only_streams(context: &Context) -> Option<String> {
    proxied(context).or_else(|| context.usage.needs_streams())
}

fn some_streams(context: &Context) -> Option<String> {
    let usage = context.usage;
    let only_udp = usage.http.or(usage.stream).is_none() && !usage.unsure;
    proxied(context).or_else(|| usage.needs_streams().filter(|_| only_udp))
}

fn http(context: &Context) -> Option<String> {
    proxied(context).or_else(|| context.usage.needs_http("this"))
}

fn http_or_its_check(context: &Context) -> Option<String> {
    match context.check? {
        CheckType::Http | CheckType::Https | CheckType::Grpc => None,
        _ => context.usage.needs_http("this"),
    }
}

fn hashing(context: &Context) -> Option<String> {
    (!context.hashes?).then(|| {
        "only the hash strategy has a key; set strategy = \"hash\", or remove this key".into()
    })
}

impl Pool {
    pub(super) fn read(table: Table, usage: &Usage) -> Option<Self> {
        let check_table = table.section("check");
        let check = check_type(check_table, usage, table.has("tls"));
        let strategy = table.get("strategy");
        let hashes = (!table.has_failed("strategy")).then_some(strategy == Some(Strategy::Hash));
        if let Some(
            strategy @ (Strategy::LeastConnections | Strategy::LeastLatency | Strategy::Shuffle),
        ) = strategy
            && let Some(message) = usage.needs_proxy(
                strategy.name(),
                "use weighted_round_robin, round_robin, failover or hash",
            )
        {
            table.fail_at("strategy", message);
        }
        let mut pool = Self::read_keys(
            table,
            &Context {
                usage,
                check,
                hashes,
            },
        )?;
        pool.check = Check::read(check_table, check, usage, &pool.servers);
        pool.follow_role(table);
        Some(pool)
    }

    /// The role that its check asks for.
    pub fn role(&self) -> Role {
        self.check.as_ref().map_or(Role::Any, |check| check.role)
    }

    /// A server of the other role is unhealthy, and must not get traffic as a last resort.
    fn follow_role(&mut self, table: Table) {
        if self.role() != Role::Any && !table.has("fail_open") {
            self.fail_open = false;
        }
        if self.role() != Role::Primary {
            return;
        }
        if !table.has("on_unhealthy") {
            self.on_unhealthy = OnUnhealthy::Close;
        }
        if self.fail_open && !table.has_failed("fail_open") {
            table.fail_at(
                "fail_open",
                "failing open would send writes to replicas; remove this key, or check.role",
            );
        }
    }

    pub(super) fn print(&self, usage: &Usage) -> Lines {
        let check = self.check.as_ref().map(|check| check.kind.check_type());
        self.lines(&Context {
            usage,
            check: check.or(Some(CheckType::None)),
            hashes: Some(self.strategy == Strategy::Hash),
        })
    }
}

fn usable_hash_key(text: &str, usage: &Usage) -> Result<HashKey, String> {
    let (key, what) = (hash_key(text)?, format!("hashing by {text}"));
    let misfit = usage
        .needs_proxy(&what, "use \"source_ip\"")
        .or_else(|| usage.needs_http(&what));
    misfit
        .filter(|_| key != HashKey::SourceIp)
        .map_or(Ok(key), Err)
}
