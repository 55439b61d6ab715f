//! What it means to leave out a line that nothing has translated.

use super::{
    report::Level::{self, Changed, NoEffect, Note, Restriction},
    syntax::{File, Line, Section},
};

/// A keyword that ends in `*` stands for all that start so. The first match counts.
type Keywords = &'static [(Level, &'static str, &'static str)];

const STATUS_PAGE: &str = "the status page is at `admin.address`, and this path responds 404";

const GLOBAL: Keywords = &[
    (
        Note,
        "maxconn",
        "evenkeel's own limit follows from the process's descriptors",
    ),
    (
        Note,
        "maxconnrate, maxsessrate, maxsslconn, maxsslrate",
        "limits are set for each listener",
    ),
    (Note, "lua-*", "evenkeel runs no scripts"),
    (
        NoEffect,
        "log*, user, group, uid, gid, daemon, chroot, pidfile, quiet, debug, stats, tune.*, ssl-*, ssl_*, nb*, cpu-*, \
         thread*, numa-*, master-worker, mworker-*, ulimit-n, fd-hard-limit, strict-limits, node, description, \
         localpeer, ca-base, crt-base, key-base, default-path, issuers-chain-path, spread-checks, max*, no*, \
         busy-polling, server-state-*, setenv, presetenv, unsetenv, resetenv, set-*, setcap, external-check, \
         insecure-*, expose-*, zero-warning, unix-bind, h1-*, h2-*, hard-stop-after, close-spread-time, grace, \
         profiling.*, httpclient.*, ocsp-update.*, cluster-secret, limited-quic, anonkey, trace, harden.*, \
         pp2-never-send-local, prealloc-fd, stats-file, warn-blocked-traffic-after, dns-accept-family, \
         wurfl-*, 51degrees-*, deviceatlas-*, acme.*, http-err-codes, http-fail-codes",
        "",
    ),
];

const PROXY: Keywords = &[
    (
        NoEffect,
        "filter compression, filter trace, filter cache",
        "",
    ),
    (
        Restriction,
        "filter, reqdeny, reqideny, reqtarpit, reqitarpit, rspdeny, rspideny, tcp-response, option checkcache",
        "evenkeel has nothing like it, and it may refuse traffic",
    ),
    (
        Note,
        "errorfile, errorfiles, http-error",
        "evenkeel sends its own error page; `error_pages` takes a file that holds only the body",
    ),
    (
        Note,
        "errorloc*",
        "evenkeel sends an error page, not a redirect",
    ),
    (Note, "stats uri, stats enable, stats auth", STATUS_PAGE),
    (
        Note,
        "option originalto, option forwarded, http-send-name-header",
        "servers do not get this header",
    ),
    (
        Note,
        "option accept-invalid-http-*, option accept-unsafe-violations-*",
        "evenkeel refuses malformed messages",
    ),
    (
        Note,
        "email-alert",
        "evenkeel sends no mail; alert on its metrics",
    ),
    (
        Note,
        "option persist, force-persist, ignore-persist",
        "a client stays with its server only while that is usable",
    ),
    (
        Changed,
        "monitor fail",
        "the monitor path always responds 200; the admin address has /readyz",
    ),
    (
        Changed,
        "source",
        "evenkeel cannot choose the address that it connects from",
    ),
    (
        Changed,
        "use-server",
        "a route leads to a pool, not to one server; give the server a pool of its own",
    ),
    (
        Changed,
        "option transparent, option http_proxy, option http-use-proxy-header, option http-tunnel",
        "evenkeel has nothing like it",
    ),
    (
        NoEffect,
        // Lines of the second part are translated wherever they have an effect.
        "log*, error-log-format, capture, declare, description, id, guid, backlog, bind-process, fullconn, grace, \
         hash-*, http-reuse, max-keep-alive-queue, max-session-srv-conns, clitcpka-*, srvtcpka-*, unique-id-*, \
         load-server-state-from-file, server-state-file-name, dynamic-cookie-key, stats, enabled, redispatch, \
         external-check, no, default, option httplog, option httpslog, option tcplog, option dontlog*, option log*, \
         option contstats, option socket-stats, option redispatch, option tcpka, option clitcpka, option srvtcpka, \
         option http-server-close, option httpclose, option forceclose, option http-keep-alive, option nolinger, \
         option http-pretend-keepalive, option http-buffer-request, option http-ignore-probes, option http-no-delay, \
         option http-use-htx, option prefer-last-server, option splice-*, option tcp-smart-*, option h1-case-*, \
         option independent-streams, option idle-close-on-response, option disable-h2-upgrade, \
         \
         acl, mode, timeout, clitimeout, srvtimeout, contimeout, maxconn, retries, retry-on, balance, cookie, \
         appsession, stick, stick-table, bind, server, server-template, default-server, default_backend, use_backend, \
         disabled, http-request, http-response, http-after-response, tcp-request, redirect, block, reqadd, reqrep, \
         reqirep, reqdel, reqidel, rspadd, rsprep, rspirep, rspdel, rspidel, http-check, tcp-check, compression, \
         monitor-uri, rate-limit, option forwardfor,  option abortonclose, option allbackups, \
         option httpchk, option smtpchk, option ssl-hello-chk, option tcp-check, option mysql-check, \
         option pgsql-check, option redis-check, option ldap-check, option external-check, option spop-check",
        "",
    ),
];

/// The level, the keyword and the reason.
fn find(table: Keywords, line: &Line) -> Option<(Level, String, &'static str)> {
    let matches = |keyword: &&str| {
        let mut words = line.words.iter();
        keyword.split(' ').all(|wanted| {
            words.next().is_some_and(|word| {
                wanted
                    .strip_suffix('*')
                    .map_or(*word == wanted, |start| word.starts_with(start))
            })
        })
    };
    table.iter().find_map(|&(level, keywords, why)| {
        let length = keywords.split(", ").find(matches)?.split(' ').count();
        let has_kinds = [
            "timeout",
            "stats",
            "http-request",
            "http-response",
            "tcp-request",
            "compression",
            "no",
        ]
        .contains(&line.words[0]);
        let length = if has_kinds {
            line.words.len().min(2)
        } else {
            length
        };
        Some((level, line.words[..length].join(" "), why))
    })
}

/// Done while a listener is built, so that it is commented out.
pub fn report_restrictions(section: &Section) {
    for line in &section.lines {
        if let Some((Restriction, _, why)) = find(&PROXY[..2], line) {
            line.report(Restriction, why);
        }
    }
}

pub fn report_the_rest(file: &File) {
    let report = |table, line: &Line| match find(table, line) {
        _ if line.is_handled.get() => {}
        Some((NoEffect, keyword, _)) => line.report(NoEffect, keyword),
        // No listener that was written uses it.
        Some((Restriction, keyword, _)) => line.report(NoEffect, keyword),
        Some((level, _, why)) => line.report(level, why),
        None => line.report(Changed, "evenkeel has nothing like it"),
    };
    file.global
        .lines
        .iter()
        .for_each(|line| report(GLOBAL, line));
    for section in &file.sections {
        match section.kind {
            "global" => {}
            "defaults" | "frontend" | "backend" | "listen" => {
                section.lines.iter().for_each(|line| report(PROXY, line))
            }
            "log-forward" => section
                .header
                .report(Changed, "write a `udp` or `tcp` listener for it"),
            "program" => section.header.report(Note, "evenkeel starts no programs"),
            "resolvers" => {
                let rest = section.lines.iter().filter(|line| !line.is_handled.get());
                rest.for_each(|line| line.report(NoEffect, "resolvers"));
            }
            kind => section
                .header
                .report(NoEffect, format!("the `{kind}` section")),
        }
    }
}
