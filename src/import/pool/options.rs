//! The options of a `server` line.

use std::collections::HashMap;

use crate::import::{report::Level, syntax::Entry};

/// Options that are translated, or that change nothing for clients.
const FLAGS: [&str; 23] = [
    "check",
    "backup",
    "disabled",
    "ssl",
    "check-ssl",
    "check-send-proxy",
    "tfo",
    "allow-0rtt",
    "ssl-reuse",
    "tls-tickets",
    "stick",
    "non-stick",
    "sslv3",
    "tlsv10",
    "tlsv11",
    "tlsv12",
    "tlsv13",
    "force-tlsv12",
    "force-tlsv13",
    "strict-maxconn",
    "check-reuse-pool",
    "renegotiate",
    "agent-check",
];
const WITH_VALUE: [&str; 54] = [
    "inter",
    "fastinter",
    "downinter",
    "rise",
    "fall",
    "port",
    "addr",
    "weight",
    "maxconn",
    "minconn",
    "maxqueue",
    "cookie",
    "slowstart",
    "on-marked-down",
    "on-marked-up",
    "observe",
    "error-limit",
    "on-error",
    "verify",
    "verifyhost",
    "sni",
    "check-sni",
    "ca-file",
    "crt",
    "alpn",
    "check-alpn",
    "proto",
    "check-proto",
    "resolvers",
    "resolve-prefer",
    "resolve-opts",
    "resolve-net",
    "init-addr",
    "init-state",
    "id",
    "guid",
    "ciphers",
    "ciphersuites",
    "curves",
    "ssl-min-ver",
    "ssl-max-ver",
    "npn",
    "max-reuse",
    "pool-low-conn",
    "pool-max-conn",
    "pool-purge-delay",
    "pool-conn-name",
    "tcp-ut",
    "ws",
    "hash-key",
    "agent-port",
    "agent-inter",
    "agent-addr",
    "agent-send",
];
const LOST_WITH_VALUE: [&str; 8] = [
    "track",
    "source",
    "usesrc",
    "redir",
    "namespace",
    "socks4",
    "crl-file",
    "proxy-v2-options",
];

/// A flag gets the value "". A `no-` form removes what `default-server` has set.
pub fn read_options<'a>(entry: Entry, words: &[&'a str], options: &mut HashMap<&'a str, &'a str>) {
    let mut words = words.iter().copied();
    while let Some(word) = words.next() {
        let lose = || {
            entry.line.report(
                Level::Changed,
                format!("evenkeel has no option like `{word}`"),
            )
        };
        match word.strip_prefix("no-") {
            Some(off) if off.starts_with("send-proxy") => _ = options.remove("send-proxy"),
            Some(off) if FLAGS.contains(&off) => {
                options.remove(off);
                if off == "check-ssl" {
                    options.insert(word, "");
                }
            }
            _ if word == "enabled" => _ = options.remove("disabled"),
            _ if word.starts_with("send-proxy") => {
                options.insert("send-proxy", if word == "send-proxy" { "v1" } else { "v2" });
                if word.contains("-ssl") {
                    entry.line.report(
                        Level::Changed,
                        "the PROXY header says nothing about the client's TLS",
                    );
                }
            }
            _ if FLAGS.contains(&word) => {
                options.insert(word, "");
                if word == "check-ssl" {
                    options.remove("no-check-ssl");
                }
            }
            _ if WITH_VALUE.contains(&word) => {
                options.insert(word, words.next().unwrap_or_default());
            }
            _ => {
                words
                    .by_ref()
                    .take(LOST_WITH_VALUE.contains(&word).into())
                    .for_each(drop);
                lose();
            }
        }
    }
}
