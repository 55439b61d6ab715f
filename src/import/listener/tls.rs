//! The TLS options of a `bind` line.

use crate::import::{
    document::{Table, Value},
    report::Level,
    syntax::{File, Line},
};

const HARMLESS: [&[&str]; 2] = [
    &[
        "no-sslv3",
        "no-tlsv10",
        "no-tlsv11",
        "no-tlsv13",
        "force-tlsv12",
        "no-tls-tickets",
        "tls-tickets",
        "prefer-client-ciphers",
        "allow-0rtt",
        "no-ca-names",
        "no-alpn",
        "no-strict-sni",
    ],
    &[
        "ciphers",
        "ciphersuites",
        "curves",
        "ecdhe",
        "sigalgs",
        "client-sigalgs",
        "npn",
        "ssl-max-ver",
        "tls-ticket-keys",
    ],
];

pub struct Options<'f, 'a> {
    file: &'f File<'a>,
    line: &'a Line<'a>,
    certificates: Vec<Table>,
    ca: Option<String>,
    verify: &'a str,
    alpn: Option<&'a str>,
    needs_1_3: bool,
}

impl<'f, 'a> Options<'f, 'a> {
    pub fn new(file: &'f File<'a>, line: &'a Line<'a>) -> Self {
        let mut options = Self {
            file,
            line,
            certificates: Vec::new(),
            ca: None,
            verify: "none",
            alpn: None,
            needs_1_3: false,
        };
        for entry in file.global.all("ssl-default-bind-options") {
            let mut words = entry.args;
            while !words.is_empty() {
                words = options.take(words).unwrap_or(&words[1..]);
            }
        }
        options
    }

    /// Reads the first option, if it is one of these, and gives the words after it.
    pub fn take(&mut self, words: &'a [&'a str]) -> Option<&'a [&'a str]> {
        let (&option, rest) = words.split_first()?;
        let (value, after) = rest
            .split_first()
            .map_or(("", rest), |(value, after)| (*value, after));
        let report = |level, why| self.line.report(level, why);
        match option {
            _ if HARMLESS[0].contains(&option) => return Some(rest),
            _ if HARMLESS[1].contains(&option) => {}
            "force-tlsv13" | "no-tlsv12" => {
                self.needs_1_3 = true;
                return Some(rest);
            }
            "strict-sni" => {
                report(
                    Level::Restriction,
                    "a client that asks for an unknown name gets the first certificate, and is not refused",
                );
                return Some(rest);
            }
            "ssl-min-ver" => {
                self.needs_1_3 = value == "TLSv1.3";
                if !self.needs_1_3 && value != "TLSv1.2" {
                    report(Level::Changed, "clients need TLS 1.2 or later");
                }
            }
            "crt" | "default-crt" if !value.starts_with('@') => {
                self.certificates
                    .push(Table::of("chain", self.file.path("crt-base", value)));
            }
            "crt" | "crt-list" => report(
                Level::Restriction,
                "its certificates and their options are listed elsewhere; add them to `tls.certificates`",
            ),
            "ca-file" | "ca-verify-file" => self.ca = Some(self.file.path("ca-base", value)),
            "verify" => self.verify = value,
            "alpn" => self.alpn = Some(value),
            "ca-ignore-err" | "crt-ignore-err" => report(
                Level::Changed,
                "a client whose certificate fails is always refused",
            ),
            "crl-file" => report(
                Level::Restriction,
                "evenkeel does not read revocation lists",
            ),
            _ => return None,
        }
        Some(after)
    }

    pub fn finish(self, is_http: bool) -> Table {
        if self.certificates.is_empty() || self.verify != "none" && self.ca.is_none() {
            self.line.report(
                Level::Restriction,
                "it lacks a `crt`, or a `ca-file` for `verify`",
            );
        }
        let mut tls = Table::of("certificates", Value::list(self.certificates));
        if self.verify != "none" {
            tls.set_some("client_ca", self.ca);
            tls.set_unless("client_auth", self.verify, "required");
        }
        tls.set_some("min_version", self.needs_1_3.then_some("1.3"));
        tls.set_some(
            "alpn",
            self.alpn
                .filter(|_| !is_http)
                .map(|names| Value::list(names.split(','))),
        );
        tls
    }
}

/// `None` where only some clients have one.
pub fn has_client_certificate(tls: Option<&Table>) -> Option<bool> {
    let has = |key| tls.is_some_and(|tls| tls.get(key).is_some());
    (!has("client_auth")).then(|| has("client_ca"))
}
