//! Addresses and host names, to and from text.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    ops::RangeInclusive,
    str::FromStr,
};

use super::{
    address_hint,
    print::{Printed, prints},
    read::walk::{Read, Value},
    socket_path::SocketPath,
    zone::Zone,
};

#[derive(Clone, Debug, PartialEq)]
pub struct ListenAddress {
    pub ip: IpAddr,
    pub ports: RangeInclusive<u16>,
}

/// Without a port, a server gets the port that the client called.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ServerAddress {
    Ip(IpAddr, Option<u16>),
    /// A link-local address and its interface.
    Zoned(Ipv6Addr, Zone, Option<u16>),
    Name(String, Option<u16>),
    Srv(String),
    Unix(SocketPath),
}

prints! {
    ListenAddress, ServerAddress => |address| Printed::text(&address.to_string());
}

impl Read for ListenAddress {
    fn read(value: Value) -> Option<Self> {
        match value.raw().as_integer() {
            Some(port) => value.check(port.as_str().parse()),
            None => value.parse(str::parse),
        }
    }
}

impl FromStr for ServerAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if let Some(path) = SocketPath::within(text) {
            return path.parse().map(Self::Unix);
        }
        if let Some(objection) = address_hint::server(text) {
            return Err(objection);
        }
        if let Some((scheme, name)) = text.split_once("://")
            && scheme.eq_ignore_ascii_case("srv")
        {
            if let Some((name, _)) = name.split_once(':') {
                return Err(format!("SRV records give the port; write \"srv://{name}\""));
            }
            return host_name(name).map(Self::Srv);
        }
        if let Some((ip, rest)) = text
            .split_once('%')
            .filter(|(ip, _)| ip.contains("::") || ip.starts_with('['))
        {
            return zoned(ip, rest);
        }
        let (host, port) = split(text)?;
        let port = port.map(parse_port).transpose()?;
        match host.parse::<IpAddr>() {
            Ok(ip) => Ok(Self::Ip(ip.to_canonical(), port)),
            Err(_) if host.is_empty() => Err(format!(
                "{text:?} has no host; write it like \"127.0.0.1:{}\"",
                port.unwrap_or(80)
            )),
            Err(_) => Ok(Self::Name(host_name(host)?, port)),
        }
    }
}

/// `[IP` and `ZONE]:PORT`, the two sides of the `%`.
fn zoned(ip: &str, rest: &str) -> Result<ServerAddress, String> {
    let Some((zone, port)) = rest.split_once(']').filter(|_| ip.starts_with('[')) else {
        let (zone, port) = rest.split_once(':').unwrap_or((rest, "PORT"));
        let fix = format!(
            "[{}%{}]:{port}",
            ip.trim_start_matches('['),
            zone.trim_end_matches(']')
        );
        return Err(format!(
            "an IPv6 address and its zone need brackets; write {fix:?}"
        ));
    };
    let plain = format!("{ip}]{port}");
    let (ip, port) = split(&plain)?;
    match ip.parse::<Ipv6Addr>() {
        Ok(ip) if ip.is_unicast_link_local() => Ok(ServerAddress::Zoned(
            ip,
            zone.parse()?,
            port.map(parse_port).transpose()?,
        )),
        _ => Err(format!(
            "only a link-local address, in fe80::/10, has a zone; write {plain:?}"
        )),
    }
}

impl fmt::Display for ServerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let port = match self {
            Self::Ip(ip, port) => write_ip(f, *ip).map(|()| *port)?,
            Self::Zoned(ip, zone, port) => write!(f, "[{ip}%{zone}]").map(|()| *port)?,
            Self::Name(name, port) => f.write_str(name).map(|()| *port)?,
            Self::Srv(name) => return write!(f, "srv://{name}"),
            Self::Unix(path) => return path.fmt(f),
        };
        port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

impl ServerAddress {
    /// Whether it takes its port from the one that the client called.
    pub fn lacks_port(&self) -> bool {
        matches!(
            self,
            Self::Ip(_, None) | Self::Zoned(.., None) | Self::Name(_, None)
        )
    }
}

impl FromStr for ListenAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if let Some(bare) = address_hint::bare(text) {
            bare.parse::<Self>()?;
        }
        let (host, ports) = match text.parse::<u16>() {
            Ok(_) => ("", Some(text)),
            Err(_) => split(text)?,
        };
        let Some(ports) = ports else {
            let ip = if host.parse::<IpAddr>().is_ok() {
                text
            } else {
                "127.0.0.1"
            };
            return Err(format!("{text:?} has no port; write it like \"{ip}:8080\""));
        };
        let ip = host.parse::<IpAddr>().map_err(|_| {
            format!(
                "{text:?} does not start with an IP address; write \"127.0.0.1:{ports}\" for this \
                 machine only, or \"0.0.0.0:{ports}\" for every interface"
            )
        })?;
        let (first, last) = ports.split_once('-').unwrap_or((ports, ports));
        let (first, last) = (parse_port(first)?, parse_port(last)?);
        if first > last {
            return Err(format!(
                "the port range runs backwards; write {last}-{first}"
            ));
        }
        Ok(Self {
            ip: ip.to_canonical(),
            ports: first..=last,
        })
    }
}

impl fmt::Display for ListenAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_ip(f, self.ip)?;
        match (self.ports.start(), self.ports.end()) {
            (first, last) if first == last => write!(f, ":{first}"),
            (first, last) => write!(f, ":{first}-{last}"),
        }
    }
}

/// One IP address and one port, which may be left out where it has a default.
pub(super) fn socket_address(text: &str, default_port: Option<u16>) -> Result<SocketAddr, String> {
    if let Some(bare) = address_hint::bare(text) {
        socket_address(&bare, default_port)?;
    }
    let (host, port) = split(text)?;
    match (
        host.parse::<IpAddr>(),
        port.map(parse_port).transpose()?.or(default_port),
    ) {
        (Ok(ip), Some(port)) => Ok(SocketAddr::new(ip.to_canonical(), port)),
        (_, port) => Err(format!(
            "{text:?} is not an IP address and port; write it like \"127.0.0.1:{}\"",
            port.unwrap_or(9190)
        )),
    }
}

/// A DNS name in lower case. A final dot stays, since it turns the search list off.
pub(super) fn host_name(text: &str) -> Result<String, String> {
    let name = text.strip_suffix('.').unwrap_or(text);
    check_labels(name)?;
    let last = name.rsplit('.').next().unwrap_or(name);
    if last.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(format!(
            "{text:?} is neither an IP address nor a host name; an IPv4 address is four numbers \
             from 0 to 255 with no leading zeros, and a port follows a colon"
        ));
    }
    Ok(text.to_ascii_lowercase())
}

pub(super) fn check_labels(name: &str) -> Result<(), String> {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    if name.len() <= 253 && name.split('.').all(is_label) {
        return Ok(());
    }
    let fix = match name.is_ascii() {
        true => "a name is letters, digits, `-` and `_` between dots",
        false => "write an international name in its `xn--` form",
    };
    Err(format!("{name:?} is not a host name; {fix}"))
}

/// The host, without brackets, and whatever follows its colon.
fn split(text: &str) -> Result<(&str, Option<&str>), String> {
    if let Some(bare) = address_hint::bare(text) {
        return Err(address_hint::not_bare(text, &bare));
    }
    if text.contains(',') {
        return Err(format!(
            "{text:?} holds several addresses; give each one separately"
        ));
    }
    let bad_ipv6 =
        || format!("{text:?} is not an IPv6 address and port; write it like \"[::1]:8080\"");
    if let Some(rest) = text.strip_prefix('[') {
        return match rest.split_once(']') {
            Some((ip, _)) if ip.parse::<Ipv6Addr>().is_err() => Err(bad_ipv6()),
            Some((ip, "")) => Ok((ip, None)),
            Some((ip, port)) => Ok((ip, Some(port.strip_prefix(':').ok_or_else(bad_ipv6)?))),
            None => Err(bad_ipv6()),
        };
    }
    match text.rsplit_once(':') {
        None => Ok((text, None)),
        Some((host, port)) if !host.contains(':') => Ok((host.trim(), Some(port.trim()))),
        Some((host, port)) => {
            let fix = if host.parse::<Ipv6Addr>().is_ok() {
                format!("[{host}]:{port}")
            } else if text.parse::<Ipv6Addr>().is_ok() {
                format!("[{text}]:PORT")
            } else {
                return Err(bad_ipv6());
            };
            Err(format!(
                "an IPv6 address needs brackets to tell it from its port; write {fix:?}"
            ))
        }
    }
}

fn parse_port(text: &str) -> Result<u16, String> {
    match text.trim().parse() {
        Ok(0) | Err(_) => Err(format!(
            "{text:?} is not a port; use a number from 1 to 65535"
        )),
        Ok(port) => Ok(port),
    }
}

fn write_ip(f: &mut fmt::Formatter<'_>, ip: IpAddr) -> fmt::Result {
    match ip {
        IpAddr::V4(ip) => write!(f, "{ip}"),
        IpAddr::V6(ip) => write!(f, "[{ip}]"),
    }
}
