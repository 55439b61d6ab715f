//! The cookie that keeps a client with its server.
//!
//! Its value is the server's key in 16 hexadecimal digits, and then 4 for the slice of wall-clock
//! time in which it was set, on which all processes agree.

use std::time::Duration;

use crate::{
    balance,
    config::{self, SameSite, StickyBy},
    http::Fields,
    proxy::upstream::{Lease, Pool},
};

/// How often in one `ttl` a busy client's cookie is set again.
const RENEWALS: u128 = 10;

pub struct StickyCookie {
    /// The name to write.
    name: String,
    ttl: Duration,
    same_site: Option<SameSite>,
    /// What the client sent: the server, and the period if it came under `name`.
    sent: Option<(u64, Option<u16>)>,
}

impl StickyCookie {
    /// `None` if the pool has none. Pools that would share one name each add a suffix. The other
    /// name is read too, so that adding or removing such a pool moves no client.
    pub fn read(
        pool: &str,
        config: &config::Pool,
        is_shared: bool,
        fields: &Fields,
    ) -> Option<Self> {
        let sticky = (config.sticky.as_ref()).filter(|sticky| sticky.by == StickyBy::Cookie)?;
        let plain = || sticky.name.clone();
        let suffixed = || {
            format!(
                "{}_{:08x}",
                sticky.name,
                balance::key(pool.as_bytes()) as u32
            )
        };
        let name = if is_shared { suffixed() } else { plain() };
        let sent = parse(fields, &name).or_else(|| {
            let other = if is_shared { plain() } else { suffixed() };
            parse(fields, &other).map(|(server, _)| (server, None))
        });
        let (ttl, same_site) = (sticky.ttl, sticky.same_site);
        Some(Self {
            name,
            ttl,
            same_site,
            sent,
        })
    }

    pub fn server(&self) -> Option<u64> {
        self.sent.map(|(server, _)| server)
    }

    /// Whether this pool set it. A cookie under the other name may be another pool's.
    pub fn is_from(&self, pool: &Pool) -> bool {
        self.sent.is_some_and(|(server, period)| {
            period.is_some() || pool.with_table(|table| table.has_server(server))
        })
    }

    /// Sets it, unless the client holds what it should.
    pub fn renew(self, lease: &Lease, fields: &mut Fields, is_tls: bool) {
        let now = u128::from(jiff::Timestamp::now().as_millisecond().unsigned_abs());
        let period = (now / (self.ttl.as_millis() / RENEWALS).max(1)) as u16;
        let server = lease.sticky_key();
        if self.sent != Some((server, Some(period))) {
            let (name, age) = (self.name, self.ttl.as_millis().div_ceil(1000));
            // Browsers drop `SameSite=None` without `Secure`, and TLS may end in front of us.
            let is_secure = is_tls || self.same_site == Some(SameSite::None);
            let secure = if is_secure { "; Secure" } else { "" };
            let same_site = match self.same_site {
                Some(SameSite::Lax) => "; SameSite=Lax",
                Some(SameSite::Strict) => "; SameSite=Strict",
                Some(SameSite::None) => "; SameSite=None",
                None => "",
            };
            let line = format!(
                "{name}={server:016x}{period:04x}; Path=/; Max-Age={age}; HttpOnly{secure}{same_site}"
            );
            fields.push_named("set-cookie", line.as_bytes());
        }
    }
}

fn parse(fields: &Fields, name: &str) -> Option<(u64, Option<u16>)> {
    let (server, period) = str::from_utf8(fields.cookie(name)?)
        .ok()?
        .split_at_checked(16)?;
    let server = u64::from_str_radix(server, 16).ok()?;
    Some((server, u16::from_str_radix(period, 16).ok()))
}
