//! The `type` of a check, which decides which of its other keys fit.

use super::{
    read::walk::Table,
    usage::Usage,
    words::{Word as _, only_for, words},
};

words! {
    pub enum CheckType { Tcp, Syn, Tls, Udp, Ping, Http, Https, Grpc, Postgres, Mysql, Redis, Dns, None }
}

pub const DATABASES: &[CheckType] = &[CheckType::Postgres, CheckType::Mysql, CheckType::Redis];

impl CheckType {
    /// Why it cannot probe a Unix socket, as `"cause; fix"`.
    pub fn needs_ip(self) -> Option<String> {
        matches!(self, Self::Syn | Self::Udp | Self::Ping | Self::Dns).then(|| {
            let name = self.word();
            format!("a {name} check cannot probe a Unix socket; use type = \"tcp\", which connects to it")
        })
    }
}

/// The check's type, or `None` after an error.
pub type Context<'a> = Option<CheckType>;

/// For a key of every probe.
pub fn probing(kind: &Context) -> Option<String> {
    (*kind == Some(CheckType::None))
        .then(|| "type = \"none\" sends no probes; remove this key, or change `type`".into())
}

/// For a key of these types.
pub fn only(fits: &[CheckType]) -> impl Fn(&Context) -> Option<String> {
    move |kind| {
        let nearest = match (*kind)? {
            CheckType::Tls => CheckType::Https,
            CheckType::Https => CheckType::Tls,
            other => other,
        };
        probing(kind).or_else(|| only_for(fits, (*kind)?, nearest, "check", "type"))
    }
}

/// The `type` key, or else the type that follows from the pool's use. `None` after an error.
pub fn check_type(table: Table, usage: &Usage, has_tls: bool) -> Option<CheckType> {
    if table.has("type") {
        return table.get("type");
    }
    let (http, tcp) = match has_tls {
        true => (CheckType::Https, CheckType::Tls),
        false => (CheckType::Http, CheckType::Tcp),
    };
    let has_any = |keys: &[&str]| keys.iter().any(|key| table.has(key));
    Some(match usage {
        Usage { http: Some(_), .. } => http,
        // With no listener to go by, the keys tell what the pool was last used for.
        _ if usage.is_open()
            && has_any(&["method", "path", "host", "status", "headers", "user_agent"]) =>
        {
            http
        }
        _ if usage.is_open() && has_any(&["ping"]) => CheckType::Udp,
        Usage {
            stream: None,
            udp: Some(_),
            ..
        } => CheckType::Udp,
        _ => tcp,
    })
}
