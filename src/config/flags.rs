//! The configuration that `run --listen URL --server ADDRESS` stands for.

use std::{collections::HashMap, path::Path};

use super::{
    address::ListenAddress,
    error::{Error, Problem},
    file::Config,
    load::parse,
    print::quote,
};

/// One pool, probed every second, and one listener, both named `default`. Each further scheme
/// among the `listen` values makes a listener `default-SCHEME`.
pub fn from_flags(listen: &[String], servers: &[String]) -> Result<Config, Error> {
    let mut problems = Vec::new();
    let mut fail = |flag: &str, message: &str| problems.push(Problem::new(flag, message, None));
    if listen.is_empty() {
        fail(
            "--listen",
            "nothing to listen on; add --listen tcp://127.0.0.1:8080",
        );
    }
    if servers.is_empty() {
        fail(
            "--server",
            "no server to send traffic to; add --server 127.0.0.1:9001",
        );
    }

    let mut listeners: Vec<(String, Vec<(&str, &str)>)> = Vec::new();
    for url in listen {
        let (scheme, address) = url.trim().split_once("://").unwrap_or(("", url));
        let (scheme, address) = (scheme.to_ascii_lowercase(), address.trim_end_matches('/'));
        if !["tcp", "udp", "http"].contains(&scheme.as_str()) {
            let fix = match scheme.as_str() {
                "tls" | "https" => "certificates are named in a file, so use -c FILE".into(),
                _ => match address.parse::<ListenAddress>() {
                    Ok(_) => format!("write it like tcp://{address}"),
                    Err(error) => as_urls(error.rsplit("; ").next().unwrap_or_default(), "tcp"),
                },
            };
            fail(
                &format!("--listen {url}"),
                &format!("the scheme must be tcp, udp or http; {fix}"),
            );
        } else if let Some((_, known)) = listeners.iter_mut().find(|(known, _)| *known == scheme) {
            known.push((url, address));
        } else {
            listeners.push((scheme, vec![(url, address)]));
        }
    }

    // Written out as a file, the flags meet the same rules as one.
    let mut flag_of = HashMap::new();
    let mut text = String::from("[pools.default]\ncheck.interval = \"1s\"\nservers = [");
    for (index, server) in servers.iter().enumerate() {
        flag_of.insert(
            format!("pools.default.servers[{index}]"),
            format!("--server {server}"),
        );
        text += &format!("{},", quote(server));
    }
    for (position, (scheme, addresses)) in listeners.iter().enumerate() {
        let name = if position == 0 {
            "default".into()
        } else {
            format!("default-{scheme}")
        };
        text += &format!(
            "]\n[listeners.{name}]\nprotocol = \"{scheme}\"\npool = \"default\"\naddress = ["
        );
        for (index, (url, address)) in addresses.iter().enumerate() {
            flag_of.insert(
                format!("listeners.{name}.address[{index}]"),
                format!("--listen {url}"),
            );
            text += &format!("{},", quote(address));
        }
    }
    let about_flag = |mut problem: Problem| {
        let flag = flag_of.get(&problem.key).map_or("--server", String::as_str);
        let scheme = flag
            .strip_prefix("--listen ")
            .and_then(|url| url.split_once("://"));
        problem.fix = problem.fix.map(|fix| match scheme {
            Some((scheme, _)) => as_urls(&fix, scheme),
            None if fix.contains(" = ") => format!("{fix}, which takes a file and -c FILE"),
            None => fix,
        });
        problem.about_flag(flag)
    };
    match parse(&(text + "]"), Path::new("/")) {
        Ok(mut config) if problems.is_empty() => {
            config.warnings = config.warnings.map(about_flag);
            return Ok(config);
        }
        Ok(_) => {}
        Err(error) => problems.extend(error.problems.into_iter().map(about_flag)),
    }
    Err(Error::new(problems))
}

/// A fix with each address that it quotes spelled as `--listen` takes it.
fn as_urls(fix: &str, scheme: &str) -> String {
    let parts = fix
        .split('"')
        .enumerate()
        .map(|(index, part)| match index % 2 {
            0 => part.to_owned(),
            _ => format!("{scheme}://{part}"),
        });
    parts.collect()
}
