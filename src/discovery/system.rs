//! The resolvers and the system's files, as they stood when these were built.

use std::{
    fs,
    io::{self, ErrorKind},
    net::SocketAddr,
    os::unix::fs::MetadataExt,
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use hickory_resolver::{
    Hosts, TokioResolver,
    config::{NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts},
    lookup::Lookup,
    net::{DnsError, NetError, runtime::TokioRuntimeProvider},
    proto::{
        op::ResponseCode,
        rr::{Name, RecordType},
    },
    system_conf::parse_resolv_conf,
};

const HOSTS: &str = "/etc/hosts";
const RESOLV_CONF: &str = "/etc/resolv.conf";
/// The bounds on resolv.conf's `timeout`.
const SHORTEST_TRY: Duration = Duration::from_secs(1);
const LONGEST_TRY: Duration = Duration::from_secs(2);

/// A file's inode, size and time of change.
type Stamp = Option<(u64, u64, i64, i64)>;

pub struct System {
    /// In the order in which they are asked.
    pub nameservers: Result<Vec<Nameserver>, String>,
    pub hosts: Hosts,
    search: Vec<Name>,
    ndots: usize,
    stamps: [Stamp; 2],
    /// Whether a file could not be read, perhaps only for want of a descriptor.
    incomplete: bool,
    /// The second in which the files were last looked at.
    checked: AtomicU64,
}

impl System {
    /// With no `nameservers`, the system's are used, and its search domains.
    pub fn load(nameservers: &[SocketAddr]) -> Self {
        let stamps = stamps();
        let settings = match nameservers {
            [] => read_resolv_conf().map_err(|error| {
                format!("cannot use {RESOLV_CONF} ({error}); set `dns.nameservers`")
            }),
            _ => {
                let servers = nameservers.iter().map(nameserver).collect();
                let config = ResolverConfig::from_name_servers(servers);
                Ok((config, ResolverOpts::default()))
            }
        };
        let (mut search, mut ndots) = (Vec::new(), 1);
        let nameservers = settings.and_then(|(config, options)| {
            search.extend(config.search.iter().cloned());
            if search.is_empty() {
                search.extend(config.domain.clone());
            }
            ndots = options.ndots;
            let servers = config.name_servers.iter();
            let built = servers.map(|server| Nameserver::new(server, options.clone()));
            built
                .collect::<Result<Vec<_>, _>>()
                .map_err(|error| format!("cannot start the resolver: {error}"))
        });
        let hosts = read_hosts();
        Self {
            incomplete: nameservers.is_err() || hosts.is_err(),
            nameservers,
            hosts: hosts.unwrap_or_default(),
            search,
            ndots,
            stamps,
            checked: AtomicU64::new(crate::clock::now().as_secs()),
        }
    }

    /// Whether to load again. The files are looked at once a second at most.
    pub fn is_stale(&self, now: Duration) -> bool {
        self.checked.swap(now.as_secs(), Ordering::Relaxed) != now.as_secs()
            && (self.incomplete || self.stamps != stamps())
    }

    /// The full names to try, in resolv.conf's order.
    pub fn candidates(&self, name: &Name) -> Vec<Name> {
        candidates(name, &self.search, self.ndots)
    }
}

/// The resolvers of one nameserver. Given several, hickory asks two at once and believes the
/// quicker, even if that one refuses, or is a fallback that lacks the private names.
#[derive(Clone)]
pub struct Nameserver {
    with_edns: TokioResolver,
    without_edns: TokioResolver,
}

impl Nameserver {
    fn new(server: &NameServerConfig, mut options: ResolverOpts) -> Result<Self, NetError> {
        // Each name has its own schedule, which a cache would only delay.
        options.cache_size = 0;
        options.use_hosts_file = ResolveHosts::Never;
        options.timeout = options.timeout.clamp(SHORTEST_TRY, LONGEST_TRY);
        options.attempts = 1;
        let mut build = |edns| {
            options.edns0 = edns;
            let config = ResolverConfig::from_name_servers(vec![server.clone()]);
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
                .with_options(options.clone())
                .build()
        };
        Ok(Self {
            with_edns: build(true)?,
            without_edns: build(false)?,
        })
    }

    /// Uses EDNS whatever resolv.conf says: without it, some nameservers leave out the records
    /// past 512 bytes and do not say so. One that rejects EDNS is asked again (RFC 6891, 6.2.2).
    pub async fn lookup(&self, name: Name, kind: RecordType) -> Result<Lookup, NetError> {
        match self.with_edns.lookup(name.clone(), kind).await {
            Err(NetError::Dns(DnsError::ResponseCode(
                ResponseCode::FormErr | ResponseCode::NotImp,
            ))) => self.without_edns.lookup(name, kind).await,
            result => result,
        }
    }
}

/// As in the C library, a file that is missing or closed to us is empty, and a byte that is not
/// UTF-8 spoils only its own word.
fn read_text(path: &str) -> io::Result<String> {
    use ErrorKind::{IsADirectory, NotFound, PermissionDenied};
    match fs::read(path) {
        Ok(bytes) => Ok(String::from_utf8_lossy(&bytes).replace('\u{feff}', "")),
        Err(error) if matches!(error.kind(), NotFound | PermissionDenied | IsADirectory) => {
            Ok(String::new())
        }
        Err(error) => Err(error),
    }
}

fn read_hosts() -> io::Result<Hosts> {
    let mut hosts = Hosts::default();
    hosts.read_hosts_conf(read_text(HOSTS)?.as_bytes())?;
    Ok(hosts)
}

/// hickory refuses a file with no nameserver, where the C library asks this host.
fn read_resolv_conf() -> Result<(ResolverConfig, ResolverOpts), NetError> {
    let text = read_text(RESOLV_CONF)?;
    let lines = text.lines().map(without_invalid_domains);
    let lines = Vec::from_iter(lines.chain(["nameserver 127.0.0.1".into()]));
    let (mut config, options) = parse_resolv_conf(lines.join("\n"))?;
    if config.name_servers.len() > 1 {
        config.name_servers.pop();
    }
    Ok((config, options))
}

/// For one search domain that is not a valid name, hickory would refuse the whole file.
fn without_invalid_domains(line: &str) -> String {
    let content = line.split(['#', ';']).next().unwrap_or_default();
    let mut words = Vec::from_iter(content.split_whitespace());
    if let ["search" | "domain", ..] = words[..] {
        words.retain(|word| Name::from_str_relaxed(word).is_ok());
    }
    words.join(" ")
}

pub fn candidates(name: &Name, search: &[Name], ndots: usize) -> Vec<Name> {
    let mut bare = name.clone();
    bare.set_fqdn(true);
    if name.is_fqdn() {
        return vec![bare];
    }
    let within = |domain| name.clone().append_domain(domain).ok();
    let mut names: Vec<_> = search.iter().filter_map(within).collect();
    let bare_first = usize::from(name.num_labels()) > ndots;
    names.insert(if bare_first { 0 } else { names.len() }, bare);
    names
}

fn nameserver(address: &SocketAddr) -> NameServerConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    for connection in &mut server.connections {
        connection.port = address.port();
    }
    server
}

fn stamps() -> [Stamp; 2] {
    [HOSTS, RESOLV_CONF].map(|path| {
        let file = fs::metadata(path).ok()?;
        Some((file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
    })
}
