//! The process's listening sockets, which outlive reloads and upgrades.

use std::{
    collections::{HashMap, HashSet},
    fs, io,
    net::SocketAddr,
    os::unix::{
        fs::{FileTypeExt, PermissionsExt},
        net::UnixStream,
    },
    path::{Path, PathBuf},
    sync::{Arc, Weak},
};

use serde::{Deserialize, Serialize};
use socket2::{Domain, SockAddr, Socket, Type};

use super::socket_prefix;
use crate::{
    config::{Config, Forwarding, Listener, Protocol},
    net::listen::{self, Transport},
    proxy::AssignedSocket,
};

/// A range of more ports than this has one socket for each, not one for each worker.
const MOST_SHARED_PORTS: usize = 16;

/// What a socket is for. An upgrade hands these over, so later releases must read them.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    Listener(Transport, SocketAddr),
    AdminTcp(SocketAddr),
    AdminPath(PathBuf),
    AdminPrivate,
}

impl Purpose {
    fn inet(&self) -> Option<(Transport, SocketAddr)> {
        match *self {
            Self::Listener(transport, address) => Some((transport, address)),
            Self::AdminTcp(address) => Some((Transport::Tcp, address)),
            Self::AdminPath(_) | Self::AdminPrivate => None,
        }
    }
}

#[derive(Default)]
pub struct Sockets {
    pub open: HashMap<Purpose, Vec<Arc<Socket>>>,
    /// Those of removed listeners, which stay bound while UDP sessions drain.
    closing: Vec<(Purpose, Weak<Socket>)>,
}

struct Want {
    purpose: Purpose,
    count: usize,
    key: String,
}

impl Sockets {
    /// The sockets that `config` needs: ours where we have them, else new ones.
    pub fn for_config(&self, config: &Config, file: Option<&Path>) -> Result<Self, Vec<String>> {
        let mut held = self.open.clone();
        for (purpose, socket) in &self.closing {
            // A TCP socket on its way out has nothing worth keeping.
            if let (Purpose::Listener(Transport::Udp, _), Some(socket)) =
                (purpose, socket.upgrade())
            {
                held.entry(purpose.clone()).or_default().push(socket);
            }
        }
        let wants = wants(config);
        let explain = |want: &Want, error: io::Error| match want.purpose.inet() {
            Some((_, address)) => format!(
                "{}: cannot listen on {address}: {}",
                want.key,
                listen::advice(&error, address)
            ),
            None => format!("{}: {error}", want.key),
        };

        // A port of our own may move between a wildcard address and a specific one.
        let ours: HashSet<_> = held.keys().filter_map(Purpose::inet).collect();
        let wildcards = |wild: bool| -> HashSet<_> {
            let ours = ours
                .iter()
                .filter(|(_, address)| !wild || address.ip().is_unspecified());
            ours.map(|(transport, address)| (*transport, address.is_ipv4(), address.port()))
                .collect()
        };
        let (any, wild) = (wildcards(false), wildcards(true));
        let is_ours = |(transport, address): &(Transport, SocketAddr)| {
            let ports = if address.ip().is_unspecified() {
                &any
            } else {
                &wild
            };
            ours.contains(&(*transport, *address))
                || ports.contains(&(*transport, address.is_ipv4(), address.port()))
        };
        let taken = wants.iter().filter_map(|want| {
            let (transport, address) = want.purpose.inet().filter(|inet| !is_ours(inet))?;
            listen::check_free(transport, address)
                .err()
                .map(|error| explain(want, error))
        });
        let errors: Vec<_> = taken.take(20).collect();
        if !errors.is_empty() {
            return Err(errors);
        }

        let mut next = Self::default();
        for want in wants {
            // Each inherited socket may have clients queued, so none is closed.
            let mut sockets = held.remove(&want.purpose).unwrap_or_default();
            while sockets.len() < want.count {
                sockets.push(Arc::new(
                    open(&want.purpose, file).map_err(|error| vec![explain(&want, error)])?,
                ));
            }
            next.open.insert(want.purpose, sockets);
        }
        for (purpose, sockets) in held {
            next.closing.extend(
                sockets
                    .iter()
                    .map(|socket| (purpose.clone(), Arc::downgrade(socket))),
            );
        }
        Ok(next)
    }

    /// Deals the listeners' sockets out to the workers, the same way each time.
    pub fn posts(&self, config: &Config, workers: usize) -> Vec<Vec<AssignedSocket>> {
        let mut posts: Vec<Vec<AssignedSocket>> = (0..workers).map(|_| Vec::new()).collect();
        for (frontend, listener) in config.listeners.values().enumerate() {
            for (transport, address, _) in addresses(listener) {
                let sockets = self
                    .open
                    .get(&Purpose::Listener(transport, address))
                    .into_iter()
                    .flatten();
                for (turn, socket) in (usize::from(address.port())..).zip(sockets) {
                    posts[turn % workers].push(AssignedSocket {
                        socket: socket.clone(),
                        address,
                        frontend,
                        sessions: Vec::new(),
                    });
                }
            }
        }
        posts
    }

    /// The admin sockets: for TCP, and the Unix one.
    pub fn admin(&self, config: &Config) -> (Option<Arc<Socket>>, Option<Arc<Socket>>) {
        let first = |purpose| self.open.get(&purpose)?.first().cloned();
        (
            config.admin.address.map(Purpose::AdminTcp).and_then(first),
            first(unix_purpose(config)),
        )
    }

    /// Removes the socket files that `next` has no use for.
    pub fn unlink(&self, next: &Self) {
        for purpose in self
            .open
            .keys()
            .filter(|purpose| !next.open.contains_key(purpose))
        {
            if let Purpose::AdminPath(path) = purpose {
                let _ = fs::remove_file(path);
            }
        }
    }
}

fn unix_purpose(config: &Config) -> Purpose {
    config
        .admin
        .socket
        .clone()
        .map_or(Purpose::AdminPrivate, Purpose::AdminPath)
}

/// Each with whether every worker has a socket of its own for it.
fn addresses(listener: &Listener) -> impl Iterator<Item = (Transport, SocketAddr, bool)> {
    let transport = if listener.protocol == Protocol::Udp {
        Transport::Udp
    } else {
        Transport::Tcp
    };
    let ranges = listener
        .address
        .iter()
        .filter(|_| listener.forwarding == Forwarding::Proxy);
    ranges.flat_map(move |range| {
        let shared = range.ports.len() <= MOST_SHARED_PORTS;
        range
            .ports
            .clone()
            .map(move |port| (transport, SocketAddr::new(range.ip, port), shared))
    })
}

fn wants(config: &Config) -> Vec<Want> {
    let mut wants = Vec::new();
    for (name, listener) in &config.listeners {
        wants.extend(
            addresses(listener).map(|(transport, address, shared)| Want {
                purpose: Purpose::Listener(transport, address),
                count: if shared { config.workers } else { 1 },
                key: format!("listeners.{name}"),
            }),
        );
    }
    let admin = |purpose, key: &str| Want {
        purpose,
        count: 1,
        key: key.into(),
    };
    wants.extend(
        config
            .admin
            .address
            .map(|address| admin(Purpose::AdminTcp(address), "admin.address")),
    );
    // Last, as it may leave a file behind.
    wants.push(admin(unix_purpose(config), "admin.socket"));
    wants
}

fn open(purpose: &Purpose, file: Option<&Path>) -> io::Result<Socket> {
    match purpose {
        Purpose::Listener(transport, address) => listen::open(*transport, *address),
        Purpose::AdminTcp(address) => listen::open(Transport::Tcp, *address),
        Purpose::AdminPrivate => {
            open_unix(format!("\0{}{:016x}", socket_prefix(file), fastrand::u64(..)).as_ref())
        }
        Purpose::AdminPath(path) => open_path(path).map_err(|error| {
            io::Error::other(format!("cannot listen on {}: {error}", path.display()))
        }),
    }
}

fn open_unix(path: &Path) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    socket.listen(128)?;
    Ok(socket)
}

fn open_path(path: &Path) -> io::Result<Socket> {
    if let Ok(found) = fs::symlink_metadata(path) {
        if !found.file_type().is_socket() {
            return Err(io::Error::other(
                "something that is not a socket is there; choose another path",
            ));
        }
        if UnixStream::connect(path).is_ok() {
            return Err(io::Error::other(
                "another process is listening there; choose another path",
            ));
        }
        // Left by a process that crashed.
        fs::remove_file(path)?;
    }
    let socket = open_unix(path)?;
    fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
    Ok(socket)
}
