//! `[listeners.NAME]`.

use std::time::Duration;

use ipnet::IpNet;

use super::{
    address::ListenAddress,
    format::Variable,
    headers::{HEADER_EDITS, HeaderEdits},
    name::pool_name,
    print::{Lines, Print, Printed},
    protocol::{HTTP, Protocol, Protocol::*},
    rate_limit::{RATE_LIMIT, RateLimit},
    read::walk::Table,
    respond::ErrorPages,
    route::{self, ROUTE, Route},
    section::{Section, section},
    shape::{
        Keys, LIMIT, Shape,
        Shape::{Count, Flag, List, Named, Size, Text, Time, Word},
        TEXTS,
    },
    tls::{LISTENER_TLS, ListenerTls, no_certificates, refuse_alpn},
    units::format_duration,
    words::{Word as _, words},
};

pub(super) const LISTENER: Shape = Shape::Table(
    Keys(&[Listener::KEYS]),
    "[listeners.NAME], with its keys on the lines below",
);
const STREAMS: &[Protocol] = &[Tcp, Tls, Http, Https];

section! {
    pub struct Listener in Context {
        /// What clients speak.
        protocol: Protocol = Required, Word(Protocol::WORDS),
            read |_, context| context.protocol.or(Some(Tcp));
        /// IP:PORT or IP:FIRST-LAST, with IPv6 in brackets.
        address: Vec<ListenAddress> = Required, TEXTS,
            read |table, _| Some(table.get("address").unwrap_or_default());
        /// Where traffic goes when no route matches.
        pool: Option<String> = Unset, Text, read |table, _| Some(pool_name(table.value("pool")?));
        // Unset on an HTTP listener, its two defaults apply: see the methods.
        /// Longest silence in both directions: 15m for streams, 60s for udp, 75s for HTTP.
        idle_timeout: Option<Duration> = Unset, Time(1), print |listener, _| listener.print_idle();
        /// Connections or UDP sessions at once. By default, listeners share one budget.
        max_connections: Option<u32> = Unset, LIMIT, fits proxied(Protocol::ALL);
        /// New connections or UDP sessions a second.
        max_connection_rate: Option<u32> = Unset, LIMIT, fits proxied(Protocol::ALL);
        /// Connections or UDP sessions that one client address may have at once.
        max_connections_per_client: Option<u32> = Unset, LIMIT, fits proxied(Protocol::ALL);
        /// How fast each client may send requests, or without HTTP open connections or sessions.
        rate_limit: Option<RateLimit> = Unset, RATE_LIMIT, fits proxied(Protocol::ALL),
            read |table, context| Some(RateLimit::read_in(table, context.protocol));
        /// CIDRs of the only clients that are served.
        allow: Option<Vec<IpNet>> = Unset, TEXTS;
        /// CIDRs of clients that are refused, even if allowed.
        deny: Vec<IpNet> = Unset, TEXTS;
        /// CIDRs that must send a PROXY v1 or v2 header.
        accept_proxy_protocol: Vec<IpNet> = Unset, TEXTS, fits proxied(STREAMS);
        /// Whether the process or nftables moves the traffic of a tcp or udp listener.
        forwarding: Forwarding = r#""proxy""#, Word(Forwarding::WORDS),
            read |table, context| forwarding(table, context.protocol);
        /// With kernel forwarding, servers see the client's address and must reply via this host.
        preserve_source: bool = "false", Flag, fits in_kernel;
        /// Whether each UDP session or each datagram picks a server.
        balance: UdpBalance = r#""session""#, Word(UdpBalance::WORDS), fits proxied(&[Udp]);
        /// A UDP session ends once each of its datagrams has had this many replies.
        replies: Option<u32> = Unset, Count(0, 65_535), fits proxied(&[Udp]);
        /// Time allowed for a request head, a TLS handshake or a PROXY header.
        header_timeout: Duration = r#""30s""#, Time(1), fits proxied(STREAMS);
        /// Largest request head.
        max_header_size: usize = r#""64KiB""#, Size(1 << 10, 1 << 20), fits proxied(HTTP);
        /// Largest request body.
        max_body_size: Option<u64> = Unset, Size(0, 1 << 50), fits proxied(HTTP);
        /// Also serves HTTP/3, on the same port over UDP.
        http3: bool = "false", Flag, fits proxied(&[Https]);
        /// Open streams on one HTTP/2 or HTTP/3 connection.
        max_streams: u32 = "128", Count(1, 10_000), fits proxied(HTTP);
        /// Whether a client's close cancels the HTTP/1 request that it waits for, or its place in a queue.
        on_client_close: OnClientClose = r#""finish""#, Word(OnClientClose::WORDS), fits proxied(STREAMS);
        /// CIDRs whose X-Forwarded-* and Forwarded headers are kept and extended.
        trusted_proxies: Vec<IpNet> = Unset, TEXTS, fits proxied(HTTP);
        /// Compresses text responses with zstd or gzip, for clients that accept that.
        compress: bool = "false", Flag, fits proxied(HTTP);
        /// Whether the client is the peer, or the one that trusted_proxies name in X-Forwarded-For.
        client_address: ClientAddress = r#""peer""#, Word(ClientAddress::WORDS), fits proxied(HTTP);
        /// Changes to every request's headers, before the route's.
        request_headers: HeaderEdits = Unset, HEADER_EDITS, fits proxied(HTTP),
            read |table, _| HeaderEdits::read_for_request(table.table("request_headers")?);
        /// Changes to every response's headers, before the route's.
        response_headers: HeaderEdits = Unset, HEADER_EDITS, fits proxied(HTTP);
        /// Files by status, "4xx" or "5xx": the bodies of the errors that evenkeel generates.
        error_pages: ErrorPages = Unset, Named(&Text), fits proxied(HTTP);
        /// Adds X-Evenkeel-* headers to responses.
        debug_headers: bool = "false", Flag, fits proxied(HTTP);
        /// TLS toward clients. Required for tls and https.
        tls: Option<ListenerTls> = Unset, LISTENER_TLS, fits proxied(&[Tls, Https]);
        /// Choose what happens to traffic by host, path and conditions.
        routes: Vec<Route> = Unset, List(&ROUTE), fits proxied(STREAMS),
            read |table, context| Some(route::read_all(table, context.protocol)),
            print |listener, context| route::print_all(&listener.routes, context.protocol);
    }
}

words! {
    pub enum ClientAddress { Peer, Forwarded }
    pub enum Forwarding { Proxy, Kernel }
    pub enum OnClientClose { Finish, Abort }
    pub enum UdpBalance { Session, Datagram }
}

impl Listener {
    /// How long a connection or session may stay silent.
    pub fn idle(&self) -> Duration {
        match self.protocol {
            Protocol::Tcp | Protocol::Tls => self.tunnel_idle(),
            Protocol::Udp => self.idle_timeout.unwrap_or(Duration::from_secs(60)),
            Protocol::Http | Protocol::Https => {
                self.idle_timeout.unwrap_or(Duration::from_secs(75))
            }
        }
    }

    /// The same for a byte stream, such as an upgraded HTTP connection.
    pub fn tunnel_idle(&self) -> Duration {
        self.idle_timeout.unwrap_or(Duration::from_secs(15 * 60))
    }

    /// Whether any of its responses may be compressed.
    pub fn compresses(&self) -> bool {
        self.compress || self.routes.iter().any(|route| route.compress == Some(true))
    }

    /// The pools that it names, some of them more than once.
    pub fn pools(&self) -> impl Iterator<Item = &str> {
        let routed = self.routes.iter().flat_map(|route| route.action.pools());
        self.pool.as_deref().into_iter().chain(routed)
    }

    /// Whether a format of the listener or of a route has this variable.
    pub fn uses(&self, variable: Variable) -> bool {
        (self.routes.iter().flat_map(Route::templates))
            .chain(self.request_headers.templates())
            .chain(self.response_headers.templates())
            .any(|template| template.uses(variable))
    }

    pub(super) fn read(table: Table) -> Option<Self> {
        let protocol = table.get("protocol");
        let forwarding = match table.has("forwarding") {
            true => forwarding(table, protocol),
            false => Some(Forwarding::Proxy),
        };
        if matches!(protocol, Some(Tls | Https)) {
            table.require("tls", no_certificates);
        }
        if let (Some(Https), Some(tls)) = (protocol, table.value("tls")) {
            refuse_alpn(tls);
        }
        table.refuse_empty("address");
        let mut listener = Self::read_keys(
            table,
            &Mode {
                protocol,
                forwarding,
            },
        )?;
        if listener.client_address == ClientAddress::Forwarded && !table.has("trusted_proxies") {
            table.fail_at(
                "client_address",
                "only trusted proxies may name the client; add trusted_proxies = [\"10.0.0.0/8\"]",
            );
        }
        if !listener.protocol.is_http() {
            listener.idle_timeout = Some(listener.idle());
        }
        Some(listener)
    }

    pub(super) fn print(&self) -> Lines {
        self.lines(&Mode {
            protocol: Some(self.protocol),
            forwarding: Some(self.forwarding),
        })
    }

    fn print_idle(&self) -> Printed {
        let [http, tunnel] = [self.idle(), self.tunnel_idle()].map(format_duration);
        match self.idle_timeout {
            Some(timeout) => timeout.print(&Time(1)),
            None => Printed::Comment(format!("{http}, and {tunnel} for a WebSocket")),
        }
    }
}

/// The two keys that decide which others fit. `None` after an error.
pub(super) struct Mode {
    protocol: Option<Protocol>,
    forwarding: Option<Forwarding>,
}

type Context<'a> = Mode;

/// For a key that needs one of these protocols, and the traffic to pass through the process.
fn proxied(fits: &[Protocol]) -> impl Fn(&Mode) -> Option<String> {
    move |mode| {
        mode.protocol?.unless_among(fits).or_else(|| {
            (mode.forwarding? == Forwarding::Kernel).then(|| {
                "this cannot work with kernel forwarding, where no packet enters the process; \
                 remove it, or set forwarding = \"proxy\""
                    .into()
            })
        })
    }
}

fn in_kernel(mode: &Mode) -> Option<String> {
    (mode.protocol.and(mode.forwarding)? == Forwarding::Proxy).then(|| {
        "only kernel forwarding keeps the client's address; set forwarding = \"kernel\", or \
         proxy_protocol on the pool"
            .into()
    })
}

fn forwarding(table: Table, protocol: Option<Protocol>) -> Option<Forwarding> {
    let value = table.value("forwarding")?;
    match (value.read()?, protocol) {
        (Forwarding::Kernel, Some(protocol @ (Tls | Http | Https))) => value.check(Err(format!(
            "the kernel forwards tcp and udp, not {}; remove this key, or set protocol = \"tcp\"",
            protocol.name()
        ))),
        (forwarding, _) => Some(forwarding),
    }
}
