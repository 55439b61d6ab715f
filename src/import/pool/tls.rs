//! TLS and HTTP/2 toward servers.

use super::server::{Server, shared};
use crate::import::{document::Table, report::Level, syntax::File};

pub fn add<'a>(keys: &mut Table, file: &File<'a>, servers: &[Server<'a>], is_http: bool) {
    let Some(first) = servers.first() else { return };
    let option = |name| shared(servers, name, Level::Changed);
    let is_tls = option("ssl").is_some();
    // With a choice of versions, any server speaks HTTP/1.1.
    if is_http && (option("proto") == Some("h2") || is_tls && option("alpn") == Some("h2")) {
        keys.set("http_version", "2");
    } else if option("proto") == Some("fcgi") {
        first
            .entry
            .line
            .report(Level::Changed, "evenkeel does not speak FastCGI");
    }
    if !is_tls {
        return;
    }
    let usual = file
        .global
        .last("ssl-server-verify")
        .map_or("required", |entry| entry.first());
    let verifies = option("verify").unwrap_or(usual) != "none";
    let mut tls = Table::default();
    tls.set_unless("verify", verifies, true);
    let ca = option("ca-file").filter(|path| verifies && *path != "@system-ca");
    tls.set_some("ca", ca.map(|path| file.path("ca-base", path)));
    tls.set_some(
        "chain",
        option("crt").map(|path| file.path("crt-base", path)),
    );

    let name = |server: &Server<'a>| {
        let sni = server.get("sni").map(|sample| {
            sample
                .strip_prefix("str(")
                .and_then(|it| it.strip_suffix(')'))
        });
        if sni == Some(None) {
            server.entry.line.report(
                Level::Changed,
                "SNI toward servers is one fixed name, `tls.server_name`",
            );
        }
        sni.flatten()
            .or(server.get("verifyhost").filter(|_| verifies))
    };
    let names = Vec::from_iter(servers.iter().map(name));
    let are_own = servers
        .iter()
        .zip(&names)
        .all(|(server, name)| name.is_none_or(|name| name == server.host));
    for (server, name) in servers.iter().zip(&names) {
        if !are_own && *name != names[0] {
            server.entry.line.report(
                Level::Changed,
                "a pool's servers share one `tls.server_name`",
            );
        } else if verifies && name.is_none() {
            // HAProxy checks no name here, and few certificates name an IP address.
            let level = if server.has_name() {
                Level::Note
            } else {
                Level::Changed
            };
            server.entry.line.report(
                level,
                "the server's certificate must also name this address, or `tls.server_name`",
            );
        }
    }
    tls.set_some("server_name", names[0].filter(|_| !are_own));
    keys.set("tls", tls);
}
