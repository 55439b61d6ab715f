//! Finds the best match for a host.

use std::{borrow::Cow, net::Ipv6Addr};

use percent_encoding::percent_decode_str;

use super::index::{Affixes, Map, Patterns};
use crate::config::HostMatch;

#[derive(Default)]
pub struct Hosts<T> {
    exact: Map<String, T>,
    suffixes: Affixes<T>,
    prefixes: Affixes<T>,
    patterns: Patterns<T>,
}

impl<T: Default> Hosts<T> {
    pub fn entry(&mut self, host: &HostMatch) -> &mut T {
        match host {
            HostMatch::Exact(name) => self.exact.entry(name.clone()).or_default(),
            HostMatch::Suffix(end) => self.suffixes.entry(end, T::default),
            HostMatch::Prefix(start) => self.prefixes.entry(start, T::default),
            HostMatch::Regex(pattern) => self.patterns.entry(pattern, T::default),
        }
    }

    /// Call it after the last `entry`. It gives the values, for the same purpose.
    pub fn compile(&mut self) -> impl Iterator<Item = &mut T> {
        self.patterns.compile(true);
        (self.exact.values_mut())
            .chain(self.suffixes.values_mut())
            .chain(self.prefixes.values_mut())
            .chain(self.patterns.values_mut())
    }

    pub fn best(&self, authority: &str) -> Option<&T> {
        let name = host_name(authority);
        let mut name = Cow::Borrowed(name.strip_suffix('.').unwrap_or(name));
        if name.is_empty() {
            return None;
        }
        if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
            name.to_mut().make_ascii_lowercase();
        }
        // A wildcard stands for at least one character, so only shorter keys can match.
        let (name, shorter) = (&*name, name.len() - 1);
        let end = |length| (name.get(name.len() - length..)).filter(|it| it.starts_with('.'));
        let start = |length| name.get(..length).filter(|it| it.ends_with('.'));
        (self.exact.get(name))
            .or_else(|| self.suffixes.longest_first(shorter, end).next())
            .or_else(|| self.prefixes.longest_first(shorter, start).next())
            .or_else(|| self.patterns.find_map(name, Some))
    }
}

/// The host of an authority, without its port. An IPv6 address keeps its brackets.
pub fn host_name(authority: &str) -> &str {
    let host = authority.rsplit_once('@').map_or(authority, |it| it.1);
    let end = match host.starts_with('[') {
        true => host.find(']').map(|at| at + 1),
        false => host.find(':'),
    };
    &host[..end.unwrap_or(host.len())]
}

fn is_in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '-' | '.' | '_')
}

/// The host of an authority, if it is a plain name or address.
pub fn plain_host(authority: &str) -> Option<&str> {
    let name = host_name(authority);
    (name.chars().all(is_in_name) || ipv6(name).is_some()).then_some(name)
}

fn ipv6(name: &str) -> Option<Ipv6Addr> {
    name.strip_prefix('[')?.strip_suffix(']')?.parse().ok()
}

/// The name that a lenient server reads in an odd spelling: decoded, up to the first character
/// that no name has, and without final dots.
pub fn lenient_name(authority: &str) -> Option<String> {
    let name = host_name(authority);
    if name.chars().all(is_in_name) && !name.ends_with("..") {
        return None;
    }
    if let Some(ip) = ipv6(name) {
        return Some(format!("[{ip}]")).filter(|usual| usual != name);
    }
    let decoded = percent_decode_str(name).decode_utf8_lossy();
    let name = decoded.split(|c| !is_in_name(c)).next()?;
    Some(name.trim_end_matches('.').into())
}

/// A parser of URLs maps many such characters to ASCII, or drops them (UTS 46). Clients have no
/// need of them: they send an international name as `xn--`.
pub fn has_unicode(authority: &str) -> bool {
    percent_decode_str(authority).any(|byte| !byte.is_ascii())
}
