//! `[pools.NAME.check]`.

use std::{net::IpAddr, time::Duration};

use super::{
    address::ServerAddress,
    check_type::{
        CheckType::{self, Dns, Grpc, Http, Https, Mysql, Postgres, Redis, Syn, Tcp, Tls, Udp},
        Context, DATABASES, only, probing,
    },
    database_check::DatabaseCheck,
    dns_check::DnsCheck,
    http_check::{GrpcCheck, HttpCheck},
    print::{Lines, Printed},
    probe::{self, CheckKind, Payload},
    read::walk::Table,
    section::{Section, section},
    server::Server,
    shape::{
        Keys, Shape,
        Shape::{Count, Text, Time, Word},
    },
    units::format_duration,
    usage::Usage,
    words::{Word as _, words},
};

pub(super) const CHECK: Shape = Shape::Table(
    Keys(&[
        Check::KEYS,
        Payload::KEYS,
        HttpCheck::KEYS,
        GrpcCheck::KEYS,
        DatabaseCheck::KEYS,
        DnsCheck::KEYS,
    ]),
    r#"check = { type = "tcp" }, or check = { type = "none" } for no check"#,
);

section! {
    pub struct Check in Context {
        /// The kind of probe. By default it follows the listeners that use the pool.
        kind as "type": CheckKind = Computed, Word(CheckType::WORDS),
            read |table, kind| probe::read(table, kind),
            print |check, _| check.kind.check_type();
        /// Time between probes.
        interval: Duration = r#""5s""#, Time(10), fits probing;
        /// Time between probes while a server is unhealthy. By default, the interval.
        unhealthy_interval: Duration = Computed, Time(10), fits probing,
            read |table, _| Some(table.get("unhealthy_interval").unwrap_or_default());
        /// Time allowed for a whole probe. The default is cut to a shorter interval.
        timeout: Duration = r#""2s""#, Time(1), fits probing;
        /// Passes in a row that bring a server in.
        healthy_threshold: u32 = "3", Count(1, 100), fits probing;
        /// Failures in a row that take a server out.
        unhealthy_threshold: u32 = "3", Count(1, 100), fits probing;
        /// The port to probe. By default, the server's.
        port: Option<u16> = Unset, Count(1, 65_535), fits only(&[Tcp, Syn, Tls, Udp, Http, Https, Grpc, Postgres, Mysql, Redis, Dns]);
        /// The IP address to probe from.
        source: Option<IpAddr> = Unset, Text, fits probing;
        /// Whether a new server waits out a detecting period or its first probe, or is trusted until it fails.
        initial: Initial = r#""detecting""#, Word(Initial::WORDS), fits probing;
        /// The role that a server must report. One that reports the other is unhealthy at once.
        role: Role = r#""any""#, Word(Role::WORDS), fits only(DATABASES);
    }
}

words! {
    pub enum Initial { Detecting, Healthy, FirstProbe }

    pub enum Role { Any, Primary, Replica }
}

impl Check {
    /// `None` for `type = "none"`, and after an error.
    pub(super) fn read(
        table: Table,
        kind: Context,
        usage: &Usage,
        servers: &[Server],
    ) -> Option<Self> {
        if let Some(kind @ (CheckType::None | CheckType::Ping)) = kind
            && let Some(server) = servers.iter().find(|server| server.check_port.is_some())
        {
            table.fail(format_args!(
                "server {:?} has a check_port, but type = \"{}\" probes no port; remove one of the two",
                server.name,
                kind.word()
            ));
        }
        refuse_for_sockets(table, kind, servers);
        let mut check = Self::read_keys(table, &kind).filter(|_| !table.has_failed("interval"))?;
        if check.unhealthy_interval.is_zero() {
            check.unhealthy_interval = check.interval;
        }
        if !table.has("timeout") || table.has_failed("timeout") {
            check.timeout = check.timeout.min(check.interval);
        } else if !check.kind.is_layer7() && check.timeout > check.interval {
            let (name, interval) = (check.kind.name(), format_duration(check.interval));
            table.fail_at(
                "timeout",
                format_args!(
                    "{name} probes start one interval apart, so the timeout cannot be above the \
                 interval, {interval}; lower it, or raise `interval`"
                ),
            );
        }
        if !table.has("port") && check.kind != CheckKind::Ping {
            check.port = range_port(table, usage, servers);
        }
        if check.role == Role::Primary && check.initial == Initial::Healthy {
            table.fail_at("initial", "a server must report that it is the primary before it gets traffic; use \"first_probe\"");
        }
        if let CheckKind::Dns(dns) = &mut check.kind {
            dns.over_tcp = usage.udp.is_none();
        }
        Some(check)
    }

    pub(super) fn print(check: Option<&Self>) -> Printed {
        Printed::Table(match check {
            Some(check) => check
                .lines(&Some(check.kind.check_type()))
                .chain(probe::lines(&check.kind)),
            None => Lines::of("type", Printed::text(CheckType::None.word())),
        })
    }
}

fn is_socket(server: &Server) -> bool {
    matches!(server.address, ServerAddress::Unix(_))
}

fn refuse_for_sockets(table: Table, kind: Context, servers: &[Server]) {
    if !servers.iter().any(is_socket) {
        return;
    }
    if let Some(message) = kind.and_then(CheckType::needs_ip) {
        table.fail_at("type", message);
    } else if servers.iter().all(is_socket) {
        for key in ["port", "source"].into_iter().filter(|key| table.has(key)) {
            table.refuse(key, "this does not apply to Unix sockets, and the pool has no other server; remove this key");
        }
    }
}

/// Servers that have no port of their own are probed on the first port of the range.
fn range_port(table: Table, usage: &Usage, servers: &[Server]) -> Option<u16> {
    let undecided = || {
        servers
            .iter()
            .filter(|it| it.check_port.is_none() && !is_socket(it))
    };
    let portless = undecided()
        .filter(|server| server.address.lacks_port())
        .count();
    if portless != 0 && portless != undecided().count() {
        table.fail(
            "some servers have a port and some have none, so the port to probe is unclear; set \
             check.port, or write all servers the same way",
        );
    }
    usage.range_start.filter(|_| portless != 0)
}
