//! A `frontend` or `listen` section as listeners.

mod admission;
mod backends;
mod bind;
mod outcome;
mod routes;
mod stats;
mod tls;

use std::time::Duration;

use ipnet::IpNet;

pub use self::stats::{admin, is_stats};
use self::{backends::backends, bind::Binding};
use super::{
    budget::Budget,
    document::{Named, Table, Value},
    pool::{FOREVER, Pools, follows_port},
    report::{Level, Report},
    rules::{Site, everyone, needs_host_header, translate},
    syntax::{File, Section, number},
};

/// One listener for each set of `bind` lines that the rules cannot tell apart.
pub fn listeners<'a>(
    file: &'a File<'a>,
    frontend: &'a Section<'a>,
    pools: &mut Pools,
    report: &Report,
    budget: &Budget,
) -> Vec<Named> {
    let backends = backends(file, frontend);
    let sections = || backends.iter().copied().chain([frontend]);
    let size = sections()
        .map(|section| 1 + section.lines.len())
        .sum::<usize>();
    if let Err(why) = budget.spend(20 * size) {
        frontend.header.report(Level::Changed, why);
        return Vec::new();
    }
    let mut words = sections()
        .flat_map(|section| &section.lines)
        .flat_map(|line| &line.words);
    let by_port = words.any(|word| *word == "dst_port")
        || backends.iter().any(|backend| follows_port(backend));
    // HAProxy reads HTTP wherever either side asks for it.
    let is_http =
        frontend.is_http() || !backends.is_empty() && backends.iter().all(|it| it.is_http());
    let is_mixed = !is_http && backends.iter().any(|backend| backend.is_http());
    if is_mixed {
        frontend.header.report(
            Level::Restriction,
            "one listener cannot serve both TCP and HTTP backends, whose rules are left out",
        );
    }
    let tests_host_header = is_http && needs_host_header(sections());

    let bindings = bind::read(file, frontend, is_http, by_port, report);
    let mut listeners = Vec::new();
    for binding in &bindings {
        let site = Site {
            is_http,
            is_tls: binding.tls.is_some(),
            port: binding.port(),
            has_client_certificate: tls::has_client_certificate(binding.tls.as_ref()),
            accepts_proxy_protocol: binding.accepts_proxy_protocol,
            tests_host_header,
        };
        let restrictions = report.restrictions();
        let mut keys = Table::of("protocol", protocol(&site))
            .with("address", Value::one_or_list(binding.addresses()));
        match add_rules(&mut keys, file, frontend, &site, binding, pools, budget) {
            Ok(()) if keys.get("pool").or(keys.get("routes")).is_none() => {
                frontend
                    .header
                    .report(Level::Note, "this leads to no server, and is left out");
                continue;
            }
            Ok(()) => add_limits(&mut keys, frontend, &backends, &site),
            Err(why) => frontend.header.report(Level::Restriction, why),
        }
        // The longest key comes last.
        keys.0.sort_by_key(|(key, _)| key == "routes");
        let name = match bindings
            .iter()
            .filter(|other| other.tls.is_some() == site.is_tls)
            .count()
        {
            _ if bindings.len() == 1 => frontend.name.into(),
            1 => format!("{}-{}", frontend.name, protocol(&site)),
            _ => format!(
                "{}-{}",
                frontend.name,
                site.port
                    .map_or(protocol(&site).into(), |port| port.to_string())
            ),
        };
        let is_commented_out =
            is_mixed || binding.is_unsafe || report.restrictions() > restrictions;
        listeners.push(Named {
            name,
            keys,
            is_commented_out,
        });
    }
    listeners
}

fn protocol(site: &Site) -> &'static str {
    match (site.is_http, site.is_tls) {
        (true, _) => site.scheme(),
        (false, true) => "tls",
        (false, false) => "tcp",
    }
}

fn add_rules<'a>(
    keys: &mut Table,
    file: &'a File<'a>,
    frontend: &'a Section<'a>,
    site: &Site,
    binding: &Binding,
    pools: &mut Pools,
    budget: &Budget,
) -> Result<(), String> {
    keys.set_some("tls", binding.tls.clone());
    keys.set_unless("http3", binding.has_quic, false);
    if binding.accepts_proxy_protocol {
        keys.set("accept_proxy_protocol", Value::list(everyone()));
    }
    let program = translate(file, frontend, site, budget)?;
    admission::add(keys, &program.refusals, budget)?;
    if !program.trusted_proxies.is_empty() {
        keys.set(
            "trusted_proxies",
            Value::one_or_list(IpNet::aggregate(&program.trusted_proxies)),
        );
    }
    keys.0.extend(
        program
            .keys
            .0
            .iter()
            .filter(|(key, _)| keys.get(key).is_none())
            .cloned()
            .collect::<Vec<_>>(),
    );
    routes::add(
        keys,
        &program,
        site,
        &mut |backend| pools.name(file, backend, site),
        budget,
    )
}

fn add_limits(keys: &mut Table, frontend: &Section, backends: &[&Section], site: &Site) {
    let limit = |section: &Section, name| section.timeout(name).unwrap_or(FOREVER);
    let client = limit(frontend, "client");
    let longest = backends
        .iter()
        .map(|backend| match backend.timeout("tunnel") {
            Some(tunnel) if !site.is_http => tunnel,
            tunnel => client
                .max(limit(backend, "server"))
                .max(tunnel.unwrap_or_default()),
        });
    let mut idle = longest.max().unwrap_or(client);
    if site.is_http {
        let request = frontend.timeout("http-request");
        idle = idle.max(
            frontend
                .timeout("http-keep-alive")
                .or(request)
                .unwrap_or_default(),
        );
        keys.set_some(
            "header_timeout",
            request.filter(|time| *time != Duration::from_secs(30)),
        );
        if backends
            .iter()
            .any(|backend| backend.last("option abortonclose").is_some())
        {
            keys.set("on_client_close", "abort");
        }
    }
    // An HTTP listener's default differs for WebSockets, so no value is the same as none.
    keys.set_some(
        "idle_timeout",
        Some(idle).filter(|idle| site.is_http || *idle != Duration::from_mins(15)),
    );
    for (keyword, key) in [
        ("maxconn", "max_connections"),
        ("rate-limit sessions", "max_connection_rate"),
    ] {
        if let Some(entry) = frontend.last(keyword)
            && let Some(limit) = entry
                .tuning(entry.first(), number)
                .filter(|&limit| limit > 0)
        {
            keys.set(key, limit);
            entry.line.report(
                Level::Note,
                "past this limit a new connection is reset, rather than kept waiting",
            );
        }
    }
}
