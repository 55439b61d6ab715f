//! How the listeners use a pool, which decides which of its keys can work.

use std::collections::HashMap;

use super::{
    listener::{Forwarding, Listener},
    protocol::Protocol,
};

/// How the listeners use one pool. Each name is that of one such listener.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage<'a> {
    pub http: Option<&'a str>,
    /// A `tcp` or `tls` listener.
    pub stream: Option<&'a str>,
    pub udp: Option<&'a str>,
    pub kernel: Option<&'a str>,
    /// A listener with no port range.
    pub single_port: Option<&'a str>,
    /// The first port of the first port range.
    pub range_start: Option<u16>,
    /// A listener with errors names the pool, so it may have more uses than these.
    pub unsure: bool,
}

impl<'a> Usage<'a> {
    pub fn record(all: &mut HashMap<&'a str, Self>, name: &'a str, listener: &'a Listener) {
        let range = listener
            .address
            .iter()
            .find(|address| address.ports.len() > 1);
        for pool in listener.pools() {
            let usage = all.entry(pool).or_default();
            let kind = match listener.protocol {
                Protocol::Http | Protocol::Https => &mut usage.http,
                Protocol::Tcp | Protocol::Tls => &mut usage.stream,
                Protocol::Udp => &mut usage.udp,
            };
            kind.get_or_insert(name);
            if listener.forwarding == Forwarding::Kernel {
                usage.kernel.get_or_insert(name);
            }
            match range {
                Some(range) => usage.range_start = usage.range_start.or(Some(*range.ports.start())),
                None => usage.single_port = usage.single_port.or(Some(name)),
            }
        }
    }

    /// A pool that no listener uses keeps its keys, so that traffic can be switched back to it.
    pub fn is_open(&self) -> bool {
        self.unsure || self.http.or(self.stream).or(self.udp).is_none()
    }

    /// For something that only works on requests.
    pub fn needs_http(&self, what: &str) -> Option<String> {
        (self.http.is_none() && !self.is_open()).then(|| {
            format!("{what} needs HTTP, but no http or https listener uses this pool; remove it")
        })
    }

    /// For something that needs the traffic to pass through the process.
    pub fn needs_proxy(&self, what: &str, fix: &str) -> Option<String> {
        let name = self.kernel?;
        Some(format!(
            "{what} cannot work with the kernel forwarding of listener `{name}`; {fix}"
        ))
    }

    /// For something that needs connections.
    pub fn needs_streams(&self) -> Option<String> {
        let name = self.udp?;
        Some(format!(
            "this cannot work for UDP, and the udp listener `{name}` uses this pool; remove it, \
             or give that listener a pool of its own"
        ))
    }
}
