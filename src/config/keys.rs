//! Every key of the file, with its shape, default and meaning.
//!
//! The reader takes names and ranges from here, and so does the schema.

use Shape::*;

use super::{
    ClientAuth, Forwarding, HalfOpenRule, HttpVersion, Initial, LogFormat, LogLevel, OnUnhealthy,
    Protocol, ProxyVersion, StickyBy, Strategy, TlsVersion, UdpBalance,
    words::{CheckType, Word as _},
};

pub(super) const MAX_WORKERS: u32 = 1024;

#[derive(Debug)]
pub(super) enum Shape {
    Flag,
    Text,
    Word(&'static [&'static str]),
    /// A whole number between these, inclusive.
    Count(u32, u32),
    /// Above 0 and at most 100.
    Percent,
    /// A duration of at least this many milliseconds, and at most a year.
    Time(u64),
    /// A number of bytes between these, inclusive.
    Size(u64, u64),
    Status,
    /// A list, or one bare value.
    List(&'static Shape),
    /// A table whose keys the user names.
    Named(&'static Shape),
    /// A table, with an example of it for errors.
    Table(&'static [Key], &'static str),
    TextOr(&'static Shape),
}

#[derive(Debug)]
pub(super) struct Key {
    pub name: &'static str,
    pub shape: Shape,
    /// A literal that is both TOML and JSON, `REQUIRED` or `UNSET`.
    pub default: &'static str,
    pub about: &'static str,
}

pub(super) const REQUIRED: &str = "required";
/// Off, or a default that depends on other keys.
pub(super) const UNSET: &str = "";

const fn key(name: &'static str, shape: Shape, default: &'static str, about: &'static str) -> Key {
    Key {
        name,
        shape,
        default,
        about,
    }
}

const TEXTS: Shape = List(&Text);
const STATUSES: Shape = List(&Status);
const LIMIT: Shape = Count(1, u32::MAX);

#[rustfmt::skip]
pub(super) const FILE: Shape = Table(&[
    key("workers", Count(1, MAX_WORKERS), UNSET,
        "Forwarding threads. By default, one for each core that the process may use."),
    key("drain_timeout", Time(0), r#""30s""#,
        "How long a stop, an upgrade or a removed listener or server waits for connections."),
    key("admin", ADMIN, UNSET, "Metrics, the status page and the API."),
    key("log", LOG, UNSET, "The event log and the access log."),
    key("dns", DNS, UNSET, "How the names of servers are resolved."),
    key("listeners", Named(&LISTENER), UNSET, "What receives traffic, by name."),
    key("pools", Named(&POOL), UNSET, "Sets of servers, by name."),
], "");

#[rustfmt::skip]
const ADMIN: Shape = Table(&[
    key("address", Text, r#""127.0.0.1:9190""#, "IP:PORT to serve on, or \"none\"."),
    key("socket", Text, UNSET,
        "Path of the API's Unix socket. By default a private one, which the commands find."),
    key("token_file", Text, UNSET, "File that holds the bearer token for the API over TCP."),
    key("public_status", Flag, "false",
        "Lets other hosts read the page and the API without the token."),
], r#"admin = { address = "127.0.0.1:9190" }"#);

#[rustfmt::skip]
const LOG: Shape = Table(&[
    key("level", Word(LogLevel::WORDS), r#""info""#, "The least severe events that are logged."),
    key("format", Word(LogFormat::WORDS), r#""text""#, "The form of events on standard error."),
    key("access", Text, UNSET,
        "A path or \"stdout\": one JSON line for each request, connection or UDP session."),
], r#"log = { level = "info" }"#);

#[rustfmt::skip]
const DNS: Shape = Table(&[
    key("nameservers", TEXTS, UNSET, "Nameservers as IP:PORT. By default, the system's."),
    key("refresh", Time(10), UNSET, "Time between look-ups. By default, the record's TTL."),
    key("hold", Time(0), r#""2m""#,
        "How long an address that left a DNS response is still probed and keeps its health."),
], r#"dns = { nameservers = ["127.0.0.1:53"] }"#);

#[rustfmt::skip]
const LISTENER: Shape = Table(&[
    key("protocol", Word(Protocol::WORDS), REQUIRED, "What clients speak."),
    key("address", TEXTS, REQUIRED, "IP:PORT or IP:FIRST-LAST, with IPv6 in brackets."),
    key("pool", Text, UNSET, "Where traffic goes when no route matches."),
    key("idle_timeout", Time(1), UNSET,
        "Longest silence in both directions: 15m for streams, 60s for udp, 75s for HTTP."),
    key("max_connections", LIMIT, UNSET,
        "Connections or UDP sessions at once. By default, listeners share one budget."),
    key("max_connection_rate", LIMIT, UNSET, "New connections or UDP sessions a second."),
    key("allow", TEXTS, UNSET, "CIDRs of the only clients that are served."),
    key("deny", TEXTS, UNSET, "CIDRs of clients that are refused, even if allowed."),
    key("accept_proxy_protocol", TEXTS, UNSET, "CIDRs that must send a PROXY v1 or v2 header."),
    key("forwarding", Word(Forwarding::WORDS), r#""proxy""#,
        "Whether the process or nftables moves the traffic of a tcp or udp listener."),
    key("preserve_source", Flag, "false",
        "With kernel forwarding, servers see the client's address and must reply via this host."),
    key("balance", Word(UdpBalance::WORDS), r#""session""#,
        "Whether each UDP session or each datagram picks a server."),
    key("replies", Count(0, 65_535), UNSET,
        "A UDP session ends once each of its datagrams has had this many replies."),
    key("header_timeout", Time(1), r#""30s""#,
        "Time allowed for a request head, a TLS handshake or a PROXY header."),
    key("max_header_size", Size(1 << 10, 1 << 20), r#""64KiB""#, "Largest request head."),
    key("max_body_size", Size(0, 1 << 50), UNSET, "Largest request body."),
    key("trusted_proxies", TEXTS, UNSET,
        "CIDRs whose X-Forwarded-* and Forwarded headers are kept and extended."),
    key("debug_headers", Flag, "false", "Adds X-Evenkeel-* headers to responses."),
    key("tls", LISTENER_TLS, UNSET, "TLS toward clients. Required for tls and https."),
    key("routes", List(&ROUTE), UNSET, "Choose a pool or a redirect by host and path."),
], "[listeners.NAME], with its keys on the lines below");

#[rustfmt::skip]
const LISTENER_TLS: Shape = Table(&[
    key("certificates", List(&CERTIFICATE), REQUIRED, "Chosen by SNI. The first is the default."),
    key("client_ca", Text, UNSET, "PEM file of the authorities that sign clients' certificates."),
    key("client_auth", Word(ClientAuth::WORDS), r#""required""#,
        "With client_ca, whether a client must show a certificate."),
    key("min_version", Word(TlsVersion::WORDS), r#""1.2""#, "Oldest TLS version accepted."),
], r#"tls.certificates = [{ chain = "site.pem", key = "site.key" }]"#);

#[rustfmt::skip]
const CERTIFICATE: Shape = Table(&[
    key("chain", Text, REQUIRED, "PEM file of the certificate and its intermediates."),
    key("key", Text, UNSET, "PEM file of the private key. By default it is read from chain."),
], r#"{ chain = "site.pem", key = "site.key" }"#);

#[rustfmt::skip]
const ROUTE: Shape = Table(&[
    key("host", TEXTS, UNSET, "Names, \"*.example.test\" or \"www.example.*\"."),
    key("host_regex", TEXTS, UNSET, "Regular expressions for the host, ignoring case."),
    key("path_exact", Text, UNSET, "The whole path."),
    key("path", Text, UNSET, "A prefix of the path, in whole segments."),
    key("path_regex", Text, UNSET, "A regular expression for the path."),
    key("pool", Text, UNSET, "Where matching traffic goes."),
    key("redirect", REDIRECT, UNSET, "Answers with a redirect, in place of pool."),
    key("strip_prefix", Flag, "false", "Removes the prefix that path matched."),
    key("request_headers", HEADER_EDITS, UNSET, "Changes to the request's headers."),
    key("response_headers", HEADER_EDITS, UNSET, "Changes to the response's headers."),
], r#"[[listeners.NAME.routes]], or { host = "example.test", pool = "web" }"#);

#[rustfmt::skip]
const REDIRECT: Shape = Table(&[
    key("to", Text, REQUIRED, "The target, in which {host}, {uri} and {path} are filled in."),
    key("status", Count(301, 308), "308", "301, 302, 303, 307 or 308."),
], r#"redirect = { to = "https://{host}{uri}" }"#);

#[rustfmt::skip]
const HEADER_EDITS: Shape = Table(&[
    key("set", Named(&Text), UNSET, "Headers to add or replace."),
    key("remove", TEXTS, UNSET, "Names of headers to remove."),
], r#"{ set = { Name = "value" }, remove = ["Name"] }"#);

#[rustfmt::skip]
const POOL: Shape = Table(&[
    key("servers", List(&TextOr(&SERVER)), REQUIRED, "Each is HOST:PORT, srv://NAME or a table."),
    key("strategy", Word(Strategy::WORDS), r#""weighted_round_robin""#, "How a server is picked."),
    key("hash_key", Text, r#""source_ip""#,
        "What the hash strategy hashes: source_ip, path, header:NAME or cookie:NAME."),
    key("sticky", STICKY, UNSET, "Keeps a client on one server."),
    key("slow_start", Time(0), UNSET,
        "A server that turns healthy ramps up to its weight over this time."),
    key("fail_open", Flag, "true", "With no healthy server, the unhealthy ones get the traffic."),
    key("on_unhealthy", Word(OnUnhealthy::WORDS), r#""keep""#,
        "What happens to open connections when their server turns unhealthy."),
    key("connect_timeout", Time(1), r#""4s""#, "Time allowed to connect to a server."),
    key("response_timeout", Time(1), r#""60s""#,
        "Time allowed from the end of an HTTP request to the response head."),
    key("idle_timeout", Time(0), r#""4s""#,
        "How long an unused connection to an HTTP server is kept."),
    key("retries", Count(0, 100), "2", "Further servers tried after a failure that allows it."),
    key("retry_status", STATUSES, UNSET, "Statuses after which an idempotent request is retried."),
    key("max_connections", LIMIT, UNSET,
        "Connections, sessions or requests in flight on each server."),
    key("proxy_protocol", Word(ProxyVersion::WORDS), UNSET, "Sends servers a PROXY header."),
    key("http_version", Word(HttpVersion::WORDS), r#""1.1""#, "What servers speak: 2 for gRPC."),
    key("tls", POOL_TLS, UNSET, "Turns on TLS toward servers."),
    key("check", CHECK, UNSET, "How servers are probed."),
    key("breaker", BREAKER, UNSET, "Turns on a circuit for each server, driven by real traffic."),
], "[pools.NAME], with its keys on the lines below");

#[rustfmt::skip]
const SERVER: Shape = Table(&[
    key("address", Text, REQUIRED, "HOST:PORT or srv://NAME."),
    key("name", Text, UNSET, "Its name in logs, metrics and commands. By default, its address."),
    key("weight", Count(0, 1000), "10", "Its share of the traffic. 0 sends it nothing new."),
    key("priority", Count(0, 65_535), "0", "The lowest number with a usable server is used."),
], r#""127.0.0.1:9001" or { address = "127.0.0.1:9001", weight = 10 }"#);

#[rustfmt::skip]
const STICKY: Shape = Table(&[
    key("by", Word(StickyBy::WORDS), REQUIRED, "How a client is recognised."),
    key("ttl", Time(1), r#""30m""#, "How long a client is remembered."),
    key("name", Text, r#""evenkeel""#, "The cookie's name."),
], r#"sticky = { by = "source_ip" } or sticky = { by = "cookie" }"#);

#[rustfmt::skip]
const POOL_TLS: Shape = Table(&[
    key("ca", Text, UNSET, "PEM file of the authorities to trust. By default, the system's."),
    key("server_name", Text, UNSET,
        "The name to send and verify. By default, the host in the server's address."),
    key("verify", Flag, "true", "Whether the server's certificate is checked."),
    key("chain", Text, UNSET, "PEM file of a client certificate to show."),
    key("key", Text, UNSET, "PEM file of its private key. By default it is read from chain."),
], r#"tls = {} to trust the system's roots, or tls = { ca = "ca.pem" }"#);

#[rustfmt::skip]
const CHECK: Shape = Table(&[
    key("type", Word(CheckType::WORDS), UNSET,
        "The kind of probe. By default it follows the listeners that use the pool."),
    key("interval", Time(10), r#""5s""#, "Time between probes."),
    key("timeout", Time(1), r#""2s""#,
        "Time allowed for a whole probe. The default is cut to a shorter interval."),
    key("healthy_threshold", Count(1, 100), "3", "Passes in a row that bring a server in."),
    key("unhealthy_threshold", Count(1, 100), "3", "Failures in a row that take a server out."),
    key("port", Count(1, 65_535), UNSET, "The port to probe. By default, the server's."),
    key("source", Text, UNSET, "The IP address to probe from."),
    key("initial", Word(Initial::WORDS), r#""detecting""#,
        "Whether a new server must prove itself, or is trusted until it fails."),
    key("send", Text, UNSET, "Text to send. For tls and udp the default is HEALTH CHECK."),
    key("send_hex", Text, UNSET, "Bytes to send, in hexadecimal."),
    key("expect", Text, UNSET, "Text that the first 64 KiB of the reply must hold."),
    key("expect_hex", Text, UNSET, "Bytes that the reply must hold, in hexadecimal."),
    key("ping", Flag, UNSET,
        "Whether a udp check also pings. By default it does where the process may."),
    key("method", Text, r#""GET""#, "The request's method."),
    key("path", Text, r#""/""#, "The request's path and query."),
    key("host", Text, UNSET,
        "The request's host. By default tls.server_name, else the host in the server's address."),
    key("status", STATUSES, r#"["2xx", "3xx"]"#, "Statuses that pass."),
    key("headers", Named(&Text), UNSET, "Further request headers."),
    key("user_agent", Text, r#""clb-healthcheck""#, "The request's User-Agent."),
    key("service", Text, r#""""#, "The gRPC service to ask about. Empty means the whole server."),
], r#"check = { type = "tcp" }, or check = { type = "none" } for no check"#);

#[rustfmt::skip]
const BREAKER: Shape = Table(&[
    key("consecutive_failures", Count(0, 1_000_000), "5",
        "Opens at this many failures in a row. 0 turns the rule off."),
    key("window", WINDOW, UNSET, "The calls that the two rates are taken over. Turns them on."),
    key("minimum_calls", Count(1, 1_000_000), "100", "No rate counts before this many calls."),
    key("failure_rate", Percent, "50", "Opens at or above this percentage of failed calls."),
    key("slow_call_duration", Time(1), r#""60s""#, "A call that takes longer is slow."),
    key("slow_call_rate", Percent, "100", "Opens at or above this percentage of slow calls."),
    key("open_duration", Time(1), r#""30s""#, "How long an open circuit waits before a trial."),
    key("max_open_duration", Time(1), UNSET,
        "Each failed trial doubles the wait up to this. By default, open_duration."),
    key("half_open_calls", Count(1, 1000), "3", "Trial calls admitted."),
    key("half_open_rule", Word(HalfOpenRule::WORDS), r#""all""#,
        "Whether all trials must pass, or the two rates judge them together."),
    key("half_open_timeout", Time(1), r#""60s""#,
        "A trial still unjudged after this long reopens the circuit."),
    key("failure_status", STATUSES, r#"[429, "5xx"]"#, "Statuses that count as failures."),
    key("ignore_status", STATUSES, UNSET, "Statuses that count as nothing."),
    key("recover_on_check", Flag, "true", "A passing probe ends an open circuit's wait early."),
    key("max_open_percent", Count(0, 100), "100",
        "No circuit opens by itself beyond this share of the pool."),
], "breaker = {} for the defaults, or breaker = { consecutive_failures = 5 }");

#[rustfmt::skip]
const WINDOW: Shape = Table(&[
    key("calls", Count(1, 100_000), UNSET, "The last so many calls."),
    key("duration", Time(10), UNSET, "The calls of the last so much time."),
], r#"window = { calls = 100 } or window = { duration = "60s" }"#);
