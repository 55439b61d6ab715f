//! The keys of a check that say what a probe sends and expects.

use http::Method;

use super::{
    check_type::{
        CheckType::{self, Dns, Grpc, Http, Https, Mysql, Postgres, Redis, Tcp, Tls, Udp},
        Context, only,
    },
    database_check::DatabaseCheck,
    dns_check::DnsCheck,
    http_check::{GrpcCheck, HttpCheck},
    payload::{MAX_EXPECT, MAX_SEND, as_hex, as_text, hex, text},
    print::{Lines, Printed},
    read::walk::{Table, Value},
    section::{Section, section},
    shape::Shape::{Flag, List, Text},
    step::{STEP, Step},
};

const SENDERS: &[CheckType] = &[Tcp, Tls, Udp];
const READERS: &[CheckType] = &[Tcp, Tls, Udp, Http, Https, Postgres, Mysql];
const MAX_STEPS: usize = 32;

section! {
    #[derive(Default)]
    pub(super) struct Payload in Context {
        /// Text to send. For tls and udp the default is HEALTH CHECK.
        send: Option<Vec<u8>> = Unset, Text, fits only(SENDERS),
            read |table, _| Some(text(table, "send", MAX_SEND)),
            print |payload, _| payload.send.as_deref().and_then(as_text);
        /// Bytes to send, in hexadecimal.
        send_hex: Option<Vec<u8>> = Unset, Text, fits only(SENDERS),
            read |table, _| Some(hex(table, "send_hex", MAX_SEND)),
            print |payload, _| as_hex(&payload.send);
        /// Text that the first 64 KiB of the reply must hold, or that a query's result must equal.
        expect: Option<Vec<u8>> = Unset, Text, fits only(READERS),
            read |table, _| Some(text(table, "expect", MAX_EXPECT)),
            print |payload, _| payload.expect.as_deref().and_then(as_text);
        /// Bytes that the reply must hold, in hexadecimal.
        expect_hex: Option<Vec<u8>> = Unset, Text, fits only(READERS),
            read |table, _| Some(hex(table, "expect_hex", MAX_EXPECT)),
            print |payload, _| as_hex(&payload.expect);
        /// A conversation on one connection, in place of send and expect.
        steps: Vec<Step> = Unset, List(&STEP), fits only(&[Tcp, Tls]);
        /// Whether a udp check also pings. By default it does where the process may.
        ping: Option<bool> = Unset, Flag, fits only(&[Udp]),
            print |payload, _| match payload.ping {
                Some(ping) => Printed::Literal(ping.to_string()),
                None => Printed::Comment("on where the process may send ICMP".into()),
            };
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum CheckKind {
    Tcp(Exchange),
    Syn,
    Tls(Exchange),
    Udp(Exchange, Ping),
    Ping,
    Http(Box<HttpCheck>),
    Https(Box<HttpCheck>),
    Grpc(GrpcCheck),
    /// A `tcp` check with `steps`, or a `tls` one if `secure`.
    Steps {
        steps: Vec<Step>,
        secure: bool,
    },
    Postgres(Box<DatabaseCheck>),
    Mysql(Box<DatabaseCheck>),
    Redis(Box<DatabaseCheck>),
    Dns(Box<DnsCheck>),
}

impl CheckKind {
    pub fn name(&self) -> &'static str {
        self.check_type().into()
    }

    pub(super) fn check_type(&self) -> CheckType {
        match self {
            Self::Tcp(_) => Tcp,
            Self::Syn => CheckType::Syn,
            Self::Tls(_) => Tls,
            Self::Udp(..) => Udp,
            Self::Ping => CheckType::Ping,
            Self::Http(_) => Http,
            Self::Https(_) => Https,
            Self::Grpc(_) => Grpc,
            Self::Steps { secure: false, .. } => Tcp,
            Self::Steps { secure: true, .. } => Tls,
            Self::Postgres(_) => Postgres,
            Self::Mysql(_) => Mysql,
            Self::Redis(_) => Redis,
            Self::Dns(_) => Dns,
        }
    }

    pub fn database(&self) -> Option<&DatabaseCheck> {
        match self {
            Self::Postgres(check) | Self::Mysql(check) | Self::Redis(check) => Some(check),
            _ => None,
        }
    }

    /// Layer-7 probes start one interval after the last one ended, the others after it began.
    pub fn is_layer7(&self) -> bool {
        matches!(
            self,
            Self::Http(_) | Self::Https(_) | Self::Grpc(_) | Self::Dns(_)
        ) || self.database().is_some()
    }
}

/// `send` and `expect`, from text or hex, with the type's default filled in.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Exchange {
    pub send: Option<Vec<u8>>,
    pub expect: Option<Vec<u8>>,
}

/// Whether a `udp` check also pings. With `expect` it is always `Off`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ping {
    Off,
    /// The key is absent: ping where the process may.
    IfAllowed,
    /// The file says `ping = true`.
    Required,
}

/// Every key is read before the type picks among them, so that a bad type hides no error.
pub(super) fn read(table: Table, kind: &Context) -> Option<CheckKind> {
    Payload::refuse_misfits(table, kind);
    HttpCheck::refuse_misfits(table, kind);
    table.at_most_one(&["send", "send_hex"]);
    table.at_most_one(&["expect", "expect_hex"]);
    for key in ["send", "send_hex", "expect", "expect_hex"] {
        table.at_most_one(&["steps", key]);
    }
    table.refuse_empty("steps");
    if table.items("steps").count() > MAX_STEPS {
        table.fail_at(
            "steps",
            format_args!("these are too many steps; use at most {MAX_STEPS}"),
        );
    }
    if *kind == Some(Dns) {
        table.require("name", || {
            "this check sends a query; add name = \"www.example.test\"".into()
        });
    }
    table.refuse_empty("status");
    if matches!(kind, Some(Http | Https)) {
        refuse_status_in_expect(table);
    }
    let payload = Payload::read_values(table, kind)?;
    let mut http = HttpCheck::read_values(table, kind)?;
    let grpc = GrpcCheck::read_keys(table, kind)?;
    let mut database = Box::new(DatabaseCheck::read_keys(table, kind)?);
    DatabaseCheck::refuse_contradictions(table, kind);
    let dns = DnsCheck::read_keys(table, kind)?;

    let send = payload.send.or(payload.send_hex);
    let (expect_key, expect) = match table.has("expect") {
        true => ("expect", payload.expect),
        false => ("expect_hex", payload.expect_hex),
    };
    if expect.as_ref().is_some_and(Vec::is_empty) {
        table.fail_at(
            expect_key,
            "every reply holds the empty text; say what to expect, or remove the key",
        );
    }
    let ping = match (payload.ping, &expect) {
        (Some(true), Some(_)) => {
            table.refuse(
                "ping",
                format_args!("with `{expect_key}` no ping is sent; remove one of the two"),
            );
            Ping::Off
        }
        (Some(false), _) | (None, Some(_)) => Ping::Off,
        (Some(true), None) => Ping::Required,
        (None, None) => Ping::IfAllowed,
    };
    http.expect.clone_from(&expect);
    database.expect.clone_from(&expect);
    if http.method == Method::HEAD {
        table.refuse(
            expect_key,
            "the answer to HEAD has no body; use method = \"GET\", or remove this key",
        );
    }
    let greeting = Exchange {
        send: send.clone().or_else(|| Some(b"HEALTH CHECK".into())),
        expect: expect.clone(),
    };
    Some(match (*kind)? {
        kind @ (Tcp | Tls) if !payload.steps.is_empty() => CheckKind::Steps {
            steps: payload.steps,
            secure: kind == Tls,
        },
        Tcp => CheckKind::Tcp(Exchange { send, expect }),
        CheckType::Syn => CheckKind::Syn,
        Tls => CheckKind::Tls(greeting),
        Udp => CheckKind::Udp(greeting, ping),
        CheckType::Ping => CheckKind::Ping,
        Http => CheckKind::Http(Box::new(http)),
        Https => CheckKind::Https(Box::new(http)),
        Grpc => CheckKind::Grpc(grpc),
        Postgres => CheckKind::Postgres(database),
        Mysql => CheckKind::Mysql(database),
        Redis => CheckKind::Redis(database),
        Dns => CheckKind::Dns(Box::new(dns)),
        CheckType::None => return None,
    })
}

pub(super) fn lines(probe: &CheckKind) -> Lines {
    let kind = &Some(probe.check_type());
    let payload = |exchange: &Exchange, ping| {
        let Exchange { send, expect } = exchange.clone();
        Payload {
            send,
            expect,
            ping,
            ..Payload::default()
        }
        .lines(kind)
    };
    match probe {
        CheckKind::Syn | CheckKind::Ping => Lines::default(),
        CheckKind::Tcp(exchange) | CheckKind::Tls(exchange) => payload(exchange, None),
        CheckKind::Udp(exchange, Ping::IfAllowed) => payload(exchange, None),
        CheckKind::Udp(exchange, ping) => payload(exchange, Some(*ping == Ping::Required)),
        CheckKind::Http(http) | CheckKind::Https(http) => {
            let expect = http.expect.clone();
            http.lines(kind)
                .chain(payload(&Exchange { send: None, expect }, None))
        }
        CheckKind::Grpc(grpc) => grpc.lines(kind).chain(grpc.request().lines(kind)),
        CheckKind::Steps { steps, .. } => Payload {
            steps: steps.clone(),
            ..Payload::default()
        }
        .lines(kind),
        CheckKind::Postgres(database) | CheckKind::Mysql(database) | CheckKind::Redis(database) => {
            let expect = database.expect.clone();
            database
                .lines(kind)
                .chain(payload(&Exchange { send: None, expect }, None))
        }
        CheckKind::Dns(dns) => dns.lines(kind),
    }
}

fn refuse_status_in_expect(table: Table) {
    let numbers: Option<Vec<_>> = table.items("expect").map(Value::number).collect();
    let status = match numbers.as_deref() {
        Some([one])
            if one
                .parse()
                .is_ok_and(|code: u16| (100..600).contains(&code)) =>
        {
            one.clone()
        }
        Some(many @ [_, _, ..]) => format!("[{}]", many.join(", ")),
        _ => return,
    };
    table.fail_at("expect", format_args!(
        "`expect` is text to find in the body, not a status; write status = {status} in its place"
    ));
}
