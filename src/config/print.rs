//! Writes the effective configuration as TOML.

mod literal;

use std::collections::HashMap;

use self::literal::{Headers, Literal};
pub(super) use self::literal::{quote, quote_key};
use super::{
    fit::{self, Usage},
    units::format_size,
    words::CheckType,
    *,
};

impl Config {
    /// Every key that applies, defaults included, as a file that loads to an equal `Config`.
    pub fn to_toml(&self) -> String {
        let mut out = String::new();
        let mut top = Section {
            out: &mut out,
            misfit: &|_| None,
        };
        top.put("workers", &self.workers);
        top.put("drain_timeout", &self.drain_timeout);

        top.header("[admin]");
        top.put(
            "address",
            &self
                .admin
                .address
                .map_or("none".into(), |address| address.to_string()),
        );
        top.put("socket", &self.admin.socket);
        top.put("token_file", &self.admin.token_file);
        top.put("public_status", &self.admin.public_status);

        top.header("[log]");
        top.put("level", &self.log.level);
        top.put("format", &self.log.format);
        top.put("access", &self.log.access);

        top.header("[dns]");
        top.list("nameservers", &self.dns.nameservers);
        top.put("refresh", &self.dns.refresh);
        top.put("hold", &self.dns.hold);

        let mut usage = HashMap::new();
        for (name, value) in &self.listeners {
            Usage::record(&mut usage, name, value);
            listener(&mut out, &format!("listeners.{}", quote_key(name)), value);
        }
        for (name, value) in &self.pools {
            let usage = usage.get(name.as_str()).copied().unwrap_or_default();
            pool(
                &mut out,
                &format!("pools.{}", quote_key(name)),
                value,
                &usage,
            );
        }
        out
    }
}

/// Writes keys, leaving out those that the reader would refuse here.
struct Section<'a> {
    out: &'a mut String,
    misfit: &'a dyn Fn(&str) -> Option<String>,
}

impl Section<'_> {
    fn line(&mut self, line: &str) {
        self.out.extend([line, "\n"]);
    }

    fn header(&mut self, header: &str) {
        self.out.extend(["\n", header, "\n"]);
    }

    fn put(&mut self, key: &str, value: &impl Literal) {
        if let Some(value) = value.literal().filter(|_| (self.misfit)(key).is_none()) {
            self.out.extend([key, " = ", &value, "\n"]);
        }
    }

    /// A list for which empty is the same as absent.
    fn list<T: Literal>(&mut self, key: &str, items: &Vec<T>) {
        if !items.is_empty() {
            self.put(key, items);
        }
    }

    fn bytes(&mut self, key: &str, bytes: &Option<Vec<u8>>) {
        let Some(bytes) = bytes else { return };
        let is_binary = |c: char| c.is_control() && !c.is_ascii_whitespace();
        match str::from_utf8(bytes) {
            Ok(text) if !text.contains(is_binary) => self.put(key, &text),
            _ => self.put(&format!("{key}_hex"), &hex::encode(bytes)),
        }
    }
}

fn listener(out: &mut String, path: &str, listener: &Listener) {
    let misfit = |key: &str| fit::listener(listener.protocol, listener.forwarding, key);
    let mut keys = Section {
        out,
        misfit: &misfit,
    };
    keys.header(&format!("[{path}]"));
    keys.put("protocol", &listener.protocol);
    keys.put("address", &listener.address);
    keys.put("pool", &listener.pool);
    keys.put("idle_timeout", &listener.idle_timeout);
    if listener.idle_timeout.is_none() {
        let [http, tunnel] = [listener.idle(), listener.tunnel_idle()].map(format_duration);
        keys.line(&format!(
            "# idle_timeout is unset: {http}, and {tunnel} for a WebSocket"
        ));
    }
    keys.put("max_connections", &listener.max_connections);
    keys.put("max_connection_rate", &listener.max_connection_rate);
    keys.put("allow", &listener.allow);
    keys.list("deny", &listener.deny);
    keys.list("accept_proxy_protocol", &listener.accept_proxy_protocol);
    keys.put("forwarding", &listener.forwarding);
    keys.put("preserve_source", &listener.preserve_source);
    keys.put("balance", &listener.balance);
    keys.put("replies", &listener.replies);
    keys.put("header_timeout", &listener.header_timeout);
    keys.put(
        "max_header_size",
        &format_size(listener.max_header_size as u64),
    );
    keys.put("max_body_size", &listener.max_body_size.map(format_size));
    keys.list("trusted_proxies", &listener.trusted_proxies);
    keys.put("debug_headers", &listener.debug_headers);

    keys.misfit = &|_| None;
    if let Some(tls) = &listener.tls {
        keys.header(&format!("[{path}.tls]"));
        keys.put("certificates", &tls.certificates);
        keys.put("client_ca", &tls.client_ca);
        keys.put(
            "client_auth",
            &tls.client_ca.as_ref().map(|_| tls.client_auth),
        );
        keys.put("min_version", &tls.min_version);
    }
    for value in &listener.routes {
        keys.header(&format!("[[{path}.routes]]"));
        route(&mut keys, value);
    }
}

fn route(keys: &mut Section, route: &Route) {
    let (mut names, mut patterns) = (Vec::new(), Vec::new());
    for host in &route.hosts {
        match host {
            HostMatch::Exact(name) => names.push(name.clone()),
            HostMatch::Suffix(suffix) => names.push(format!("*{suffix}")),
            HostMatch::Prefix(prefix) => names.push(format!("{prefix}*")),
            HostMatch::Regex(pattern) => patterns.push(pattern.0.as_str()),
        }
    }
    keys.list("host", &names);
    keys.list("host_regex", &patterns);
    match &route.path {
        PathMatch::Any => {}
        PathMatch::Exact(path) => keys.put("path_exact", path),
        PathMatch::Prefix(path) => keys.put("path", path),
        PathMatch::Regex(pattern) => keys.put("path_regex", &pattern.0.as_str()),
    }
    match &route.action {
        Action::Pool(pool) => keys.put("pool", pool),
        Action::Redirect(redirect) => keys.put("redirect", redirect),
    }
    if let (PathMatch::Prefix(_), Action::Pool(_)) = (&route.path, &route.action) {
        keys.put("strip_prefix", &route.strip_prefix);
    }
    for (key, edits) in [
        ("request_headers", &route.request_headers),
        ("response_headers", &route.response_headers),
    ] {
        keys.put(&format!("{key}.set"), &Headers(&edits.set));
        keys.list(&format!("{key}.remove"), &edits.remove);
    }
}

fn pool(out: &mut String, path: &str, pool: &Pool, usage: &Usage) {
    let check_type = CheckType::of(pool.check.as_ref());
    let mut keys = Section {
        out,
        misfit: &|key| fit::pool(usage, check_type, key),
    };
    keys.header(&format!("[{path}]"));
    keys.put("servers", &pool.servers);
    keys.put("strategy", &pool.strategy);
    if pool.strategy == Strategy::Hash {
        keys.put("hash_key", &pool.hash_key);
    }
    if let Some(sticky) = &pool.sticky {
        keys.put("sticky.by", &sticky.by);
        keys.put("sticky.ttl", &sticky.ttl);
        if sticky.by == StickyBy::Cookie {
            keys.put("sticky.name", &sticky.name);
        }
    }
    keys.put("slow_start", &pool.slow_start);
    keys.put("fail_open", &pool.fail_open);
    keys.put("on_unhealthy", &pool.on_unhealthy);
    keys.put("connect_timeout", &pool.connect_timeout);
    keys.put("response_timeout", &pool.response_timeout);
    keys.put("idle_timeout", &pool.idle_timeout);
    keys.put("retries", &pool.retries);
    keys.list("retry_status", &pool.retry_status.0);
    keys.put("max_connections", &pool.max_connections);
    keys.put("proxy_protocol", &pool.proxy_protocol);
    keys.put("http_version", &pool.http_version);

    keys.misfit = &|_| None;
    if let Some(tls) = &pool.tls {
        keys.header(&format!("[{path}.tls]"));
        keys.put("ca", &tls.ca);
        keys.put("server_name", &tls.server_name);
        keys.put("verify", &tls.verify);
        if let Some(identity) = &tls.identity {
            keys.put("chain", &identity.chain);
            keys.put("key", &identity.key);
        }
    }
    keys.header(&format!("[{path}.check]"));
    keys.put("type", &check_type);
    if let Some(value) = &pool.check {
        check(&mut keys, value);
    }
    if let Some(value) = &pool.breaker {
        keys.header(&format!("[{path}.breaker]"));
        breaker(out, value, usage);
    }
}

fn check(keys: &mut Section, check: &Check) {
    keys.put("interval", &check.interval);
    keys.put("timeout", &check.timeout);
    keys.put("healthy_threshold", &check.healthy_threshold);
    keys.put("unhealthy_threshold", &check.unhealthy_threshold);
    keys.put("port", &check.port);
    keys.put("source", &check.source);
    keys.put("initial", &check.initial);
    match &check.kind {
        CheckKind::Syn | CheckKind::Ping => {}
        CheckKind::Tcp(exchange) | CheckKind::Tls(exchange) | CheckKind::Udp(exchange, _) => {
            keys.bytes("send", &exchange.send);
            keys.bytes("expect", &exchange.expect);
        }
        CheckKind::Http(http) | CheckKind::Https(http) => {
            keys.put("method", &http.method.as_str());
            keys.put("path", &http.path.as_str());
            keys.put("host", &http.host);
            keys.put("status", &http.status);
            keys.put("headers", &Headers(&http.headers));
            keys.put("user_agent", &http.user_agent);
            keys.bytes("expect", &http.expect);
        }
        CheckKind::Grpc(grpc) => {
            keys.put("service", &grpc.service);
            keys.put("host", &grpc.host);
            keys.put("headers", &Headers(&grpc.headers));
            keys.put("user_agent", &grpc.user_agent);
        }
    }
    match check.kind {
        CheckKind::Udp(_, Ping::IfAllowed) => {
            keys.line("# ping is unset: on where the process may send ICMP")
        }
        CheckKind::Udp(_, ping) => keys.put("ping", &(ping == Ping::Required)),
        _ => {}
    }
}

fn breaker(out: &mut String, breaker: &Breaker, usage: &Usage) {
    let mut keys = Section {
        out,
        misfit: &|key| fit::breaker(usage, breaker, key),
    };
    keys.put("consecutive_failures", &breaker.consecutive_failures);
    keys.put("window", &breaker.window);
    keys.put("minimum_calls", &breaker.minimum_calls);
    keys.put("failure_rate", &breaker.failure_rate);
    keys.put("slow_call_duration", &breaker.slow_call_duration);
    keys.put("slow_call_rate", &breaker.slow_call_rate);
    keys.put("open_duration", &breaker.open_duration);
    keys.put("max_open_duration", &breaker.max_open_duration);
    keys.put("half_open_calls", &breaker.half_open_calls);
    keys.put("half_open_rule", &breaker.half_open_rule);
    keys.put("half_open_timeout", &breaker.half_open_timeout);
    keys.put("failure_status", &breaker.failure_status);
    keys.list("ignore_status", &breaker.ignore_status.0);
    keys.put("recover_on_check", &breaker.recover_on_check);
    keys.put("max_open_percent", &breaker.max_open_percent);
}
