//! Whether this process may run the probes that a configuration asks for.

use std::net::IpAddr;

use socket2::{Protocol, Type};

use super::{
    socket::{Origin, mark_probes, may_open, may_ping},
    verdict::Verdict,
};
use crate::config::{CheckKind, Config, Forwarding, Ping};

const GRANT_RAW: &str = "grant CAP_NET_RAW (`setcap cap_net_raw+ep` on the binary, \
    `AmbientCapabilities=CAP_NET_RAW` in systemd, \
    `--user 0 --cap-drop ALL --cap-add NET_RAW` in Docker, which gives capabilities only to root)";
const ALLOW_PING: &str = "allow it with `sysctl -w net.ipv4.ping_group_range=\"0 2147483647\"` \
    (in Docker, `--sysctl` with the same setting)";

/// Gives warnings, or as an error each missing privilege with its fix. It sends nothing.
pub fn preflight(config: &Config) -> Result<Vec<String>, String> {
    if config
        .listeners
        .values()
        .any(|it| it.forwarding == Forwarding::Kernel)
    {
        mark_probes();
    }
    let (mut errors, mut warnings, mut unpinged) = (Vec::new(), Vec::new(), Vec::new());
    let (may_raw, may_ping) = (may_open(Type::RAW, Protocol::TCP), may_ping());
    for (name, pool) in &config.pools {
        let Some(check) = &pool.check else { continue };
        match check.kind {
            CheckKind::Syn if !may_raw => errors.push(format!(
                "pool {name}: the syn check needs a raw socket: {GRANT_RAW}, \
                 or use type = \"tcp\", which needs no privilege"
            )),
            CheckKind::Ping | CheckKind::Udp(_, Ping::Required) if !may_ping => {
                errors.push(format!(
                    "pool {name}: the check pings, and this process may not send ICMP: \
                     {ALLOW_PING}, or {GRANT_RAW}"
                ));
            }
            CheckKind::Udp(_, Ping::IfAllowed) if !may_ping => unpinged.push(name.to_string()),
            _ => {}
        }
        // Only a warning: a floating address may arrive later.
        if let Some(problem) = check.source.and_then(source_problem) {
            warnings.push(format!("pool {name}: {problem}, so its probes fail"));
        }
    }
    if !unpinged.is_empty() {
        warnings.push(format!(
            "this process may not send ICMP, so the udp check of {} goes on without ping and \
             cannot see a dead host: {ALLOW_PING}, or {GRANT_RAW}, or set check.ping = false",
            unpinged.join(", ")
        ));
    }
    match errors.is_empty() {
        true => Ok(warnings),
        false => Err(errors.join("\n")),
    }
}

fn source_problem(source: IpAddr) -> Option<String> {
    // It can only be bound with a server's zone, so each probe finds out for itself.
    if matches!(source, IpAddr::V6(ip) if ip.is_unicast_link_local()) {
        return None;
    }
    match Origin::toward(source, Some(source)).open(Type::DGRAM, None) {
        Err(Verdict::Fail(problem)) => Some(problem.into_owned()),
        _ => None,
    }
}
