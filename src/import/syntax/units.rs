//! Numbers, times and addresses as HAProxy writes them.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use ipnet::IpNet;

use super::variables::{has_variable, with_defaults};

/// As C's `atoi`, which HAProxy uses: what follows the digits is ignored.
pub fn number(text: &str) -> Result<u32, String> {
    let text = with_defaults(text)?;
    (split_digits(&text).0.parse()).map_err(|_| "a number is expected".into())
}

fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}

/// A bare number is milliseconds. Only the start of a unit counts, so `15min` is `15m`.
pub fn duration(text: &str) -> Result<Duration, String> {
    let text = with_defaults(text)?;
    let (digits, unit) = split_digits(&text);
    let milliseconds = match unit.as_bytes() {
        [b'u', b's', ..] => number(digits)?.div_ceil(1000).into(),
        [] | [b'm', b's', ..] => number(digits)?.into(),
        [b's', ..] => u64::from(number(digits)?) * 1000,
        [b'm', ..] => u64::from(number(digits)?) * 60_000,
        [b'h', ..] => u64::from(number(digits)?) * 3_600_000,
        [b'd', ..] => u64::from(number(digits)?) * 86_400_000,
        _ => return Err("a time such as 30s is expected".into()),
    };
    Ok(Duration::from_millis(milliseconds).min(Duration::from_hours(365 * 24)))
}

/// The host, with an IPv6 address in brackets, and what follows the last colon.
pub fn host_and_port(address: &str) -> (String, &str) {
    // The colon of a variable's `:-default` is not a port's.
    let is_split = |at: usize| !has_variable(&address[..at]) || !address[at..].starts_with(":-");
    let colon = address
        .rmatch_indices(':')
        .map(|(at, _)| at)
        .find(|&at| is_split(at));
    let (host, port) = match colon.filter(|_| !address.ends_with(']')) {
        Some(at) => (&address[..at], &address[at + 1..]),
        None => (address, ""),
    };
    match host.trim_matches(['[', ']']).parse::<Ipv6Addr>() {
        Ok(ip) => (format!("[{ip}]"), port),
        Err(_) => (host.into(), port),
    }
}

/// `10.0.0.0/8`, `10.0.0.0/255.0.0.0` or one address.
pub fn network(text: &str) -> Result<IpNet, String> {
    let text = with_defaults(text)?;
    let (ip, mask) = text.split_once('/').unwrap_or((&text, ""));
    let ip = match ip {
        "localhost" => Some(Ipv4Addr::LOCALHOST.into()),
        _ => ip.parse::<IpAddr>().ok(),
    };
    let net = ip.and_then(|ip| match mask.parse() {
        _ if mask.is_empty() => Some(IpNet::from(ip)),
        Ok(length) => IpNet::new(ip, length).ok(),
        Err(_) => IpNet::with_netmask(ip, mask.parse().ok()?).ok(),
    });
    net.map(|net| net.trunc())
        .ok_or_else(|| "an IP address or a network is expected".into())
}
