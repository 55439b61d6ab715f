//! An ACL expression as a condition on the part of the request that it fetches.

use std::net::Ipv4Addr;

use ipnet::IpNet;

use super::{fetch::Fetch, site::Site};
use crate::import::{
    routing::{Condition, Kind, Pattern, Subject},
    syntax::{has_variable, network},
};

impl Fetch<'_> {
    pub fn condition(&self, site: &Site) -> Result<Condition, String> {
        let unknown = || Err(format!("evenkeel has no condition like `{}`", self.name));
        let drops_port = self.is_host()
            && [",field(1,:)", ",word(1,:)", ",host_only"]
                .iter()
                .any(|it| self.converters.contains(it));
        let others = [",lower", ",field(1,:)", ",word(1,:)", ",host_only"]
            [..if drops_port { 4 } else { 1 }]
            .iter()
            .fold(self.converters.to_owned(), |rest, known| {
                rest.replace(known, "")
            });
        if !others.is_empty() || drops_port && site.tests_host_header {
            return Err("evenkeel has no converters".into());
        }
        let header = self.argument.to_ascii_lowercase();
        let constant = match &*self.name {
            "always_true" => true,
            "always_false" => false,
            // Only whether the client's first bytes have come.
            "wait_end" => true,
            "ssl_fc" => self.is_true(site.is_tls)?,
            "ssl_c_used" => self.is_true(
                site.has_client_certificate
                    .ok_or("routes cannot test for a client certificate")?,
            )?,
            "ssl_c_verify" => self.holds_for(0)?,
            "dst_port" => self.holds_for(site.port.ok_or("routes cannot test the port")?.into())?,
            "src" => {
                let mut networks = self
                    .values
                    .iter()
                    .map(|value| network(value))
                    .collect::<Result<Vec<_>, _>>()?;
                // HAProxy tests an IPv4 client against IPv6 networks too, by its mapped address.
                let mapped = IpNet::new_assert(Ipv4Addr::UNSPECIFIED.to_ipv6_mapped().into(), 96);
                if networks.iter().any(|network| network.contains(&mapped)) {
                    networks.push(IpNet::default());
                }
                return Ok(Condition::any((!networks.is_empty()).then(|| {
                    Condition::test(Subject::Source, Pattern::Networks(networks))
                })));
            }
            "ssl_sni" if site.is_tls || site.is_http => false,
            "ssl_fc_sni" if !site.is_tls => false,
            "ssl_sni" | "ssl_fc_sni" => return self.host(),
            _ if !site.is_http => return unknown(),
            "proto_http" => true,
            "hdr" | "fhdr" if header == "host" && !site.tests_host_header => return self.host(),
            "hdr" | "fhdr" => return self.header(header),
            "path" => return self.path(self.pattern()?),
            "url" | "pathq" if self.method == "beg" => return self.path(self.pattern()?),
            "base" if matches!(self.method, "beg" | "str") && !site.tests_host_header => {
                return self.base();
            }
            "method" if self.method == "str" => {
                let values =
                    Vec::from_iter(self.values.iter().map(|value| value.to_ascii_uppercase()));
                return Ok(text(
                    Subject::Method,
                    Pattern::Text {
                        kind: Kind::Exact,
                        values,
                        ignores_case: false,
                    },
                ));
            }
            "cook" if !self.argument.is_empty() => {
                return self.named(Subject::Cookie(self.argument.into()));
            }
            "urlp" | "url_param" if !self.argument.is_empty() && !self.argument.contains(',') => {
                if self.values.iter().any(|value| value.contains('%')) {
                    return Err("evenkeel decodes a query before it tests it".into());
                }
                return self.named(Subject::Query(self.argument.into()));
            }
            _ => return unknown(),
        };
        Ok(Condition::Constant(constant))
    }

    /// One test for each name, since each has a rank of its own.
    fn host(&self) -> Result<Condition, String> {
        let test = |pattern| Condition::test(Subject::Host, pattern);
        if self.method == "str" && self.values.iter().any(|value| has_variable(value)) {
            return Err("a host is named by a variable".into());
        }
        Ok(match self.pattern()? {
            Pattern::Text { kind, values, .. } => {
                let names = values.iter().filter(|name| !name.contains(':'));
                Condition::any(
                    names.map(|name| test(Pattern::text(kind, &name.to_ascii_lowercase()))),
                )
            }
            Pattern::Regex(regex)
                if regex.contains(char::is_uppercase) && !regex.starts_with("(?i)") =>
            {
                test(Pattern::Regex(format!("(?i){regex}")))
            }
            Pattern::Present => test(Pattern::Regex(".".into())),
            pattern => test(pattern),
        })
    }

    fn path(&self, pattern: Pattern) -> Result<Condition, String> {
        let is_hidden = |value: &&str| match self.method {
            "reg" => [r"\.\.", r"/\./", "%"]
                .iter()
                .any(|part| value.contains(part)),
            _ => ["..", "/./", "%", "?"]
                .iter()
                .any(|part| value.contains(part)),
        };
        match self.values.iter().any(is_hidden) {
            true => {
                Err("routes see a path with no query, and with `..` and escapes resolved".into())
            }
            false => Ok(text(Subject::Path, pattern)),
        }
    }

    /// The host and the path in one.
    fn base(&self) -> Result<Condition, String> {
        let Pattern::Text {
            kind,
            values,
            ignores_case,
        } = self.pattern()?
        else {
            return Ok(Condition::Constant(false));
        };
        let both = |value: &String| {
            let (host, path) = value.split_at(value.find('/').unwrap_or(value.len()));
            if host.contains(':') {
                return Err("`base` names a port".to_owned());
            }
            let host_kind = if path.is_empty() { kind } else { Kind::Exact };
            let host = Condition::test(
                Subject::Host,
                Pattern::text(host_kind, &host.to_ascii_lowercase()),
            );
            Ok(host.and(self.path(Pattern::Text {
                kind,
                values: vec![path.into()],
                ignores_case,
            })?))
        };
        values
            .iter()
            .map(both)
            .collect::<Result<Vec<_>, _>>()
            .map(Condition::any)
    }

    fn header(&self, name: String) -> Result<Condition, String> {
        let asks_for_upgrade = self
            .values
            .iter()
            .all(|value| value.eq_ignore_ascii_case("upgrade"));
        match &*name {
            "connection" if asks_for_upgrade => Ok(Condition::test(
                Subject::Header("upgrade".into()),
                Pattern::Present,
            )),
            "connection" | "content-length" | "transfer-encoding" | "te" | "keep-alive"
            | "trailer" | "proxy-connection" | "x-forwarded-for" | "x-real-ip" | "" => {
                Err(format!("routes cannot test the client's `{name}` header"))
            }
            _ if name.contains(',') => Err("routes cannot test one occurrence of a header".into()),
            _ if self.name == "fhdr" || name == "host" || matches!(self.method, "cnt" | "len") => {
                self.named(Subject::Header(name))
            }
            _ => Ok(text(Subject::Header(name), in_list(self.pattern()?))),
        }
    }

    fn named(&self, subject: Subject) -> Result<Condition, String> {
        let present = Condition::test(subject.clone(), Pattern::Present);
        if !matches!(self.method, "cnt" | "len") {
            return Ok(text(subject, self.pattern()?));
        }
        // Only "none" and "some" can be told apart.
        let (none, some) = (self.holds_for(0)?, self.holds_for(1)?);
        if (2..=4096).any(|count| self.holds_for(count) != Ok(some)) {
            return Err("routes cannot count".into());
        }
        let (is_none, is_some) = match self.method {
            "cnt" => (!present.clone(), present),
            _ => [r"^$", "."]
                .map(|regex| Condition::test(subject.clone(), Pattern::Regex(regex.into())))
                .into(),
        };
        Ok(Condition::any([
            is_none.and(Condition::Constant(none)),
            is_some.and(Condition::Constant(some)),
        ]))
    }
}

fn text(subject: Subject, pattern: Pattern) -> Condition {
    match pattern {
        Pattern::Text { values, .. } if values.is_empty() => Condition::Constant(false),
        _ => Condition::test(subject, pattern),
    }
}

/// `hdr()` splits a header at its commas, and any part may match.
fn in_list(mut pattern: Pattern) -> Pattern {
    const START: &str = "(^|,) *";
    const END: &str = " *(,|$)";
    if let Pattern::Text { values, .. } = &mut pattern {
        values.retain(|value| !value.contains(','));
    }
    Pattern::Regex(match &pattern {
        Pattern::Text { values, .. } if values.is_empty() => return pattern,
        Pattern::Text {
            kind: Kind::Exact, ..
        } => pattern.between(START, END),
        Pattern::Text {
            kind: Kind::Prefix, ..
        } => pattern.between(START, ""),
        Pattern::Text {
            kind: Kind::Suffix, ..
        } => pattern.between("", END),
        Pattern::Regex(regex) => {
            let (flag, regex) = regex
                .strip_prefix("(?i)")
                .map_or(("", &**regex), |rest| ("(?i)", rest));
            let (start, regex) = regex
                .strip_prefix('^')
                .map_or(("", regex), |rest| (START, rest));
            let end = regex.strip_suffix('$').filter(|rest| !rest.ends_with('\\'));
            let (regex, end) = end.map_or((regex, ""), |rest| (rest, END));
            format!("{flag}{start}{regex}{end}")
        }
        _ => return pattern,
    })
}
