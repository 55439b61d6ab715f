//! The process's listening sockets, which outlive reloads and upgrades.

mod purpose;

use std::{
    collections::{HashMap, HashSet},
    fs, io,
    net::SocketAddr,
    os::unix::{
        fs::{FileTypeExt, PermissionsExt},
        net::UnixStream,
    },
    path::Path,
    sync::{Arc, Weak},
};

use socket2::{Domain, SockAddr, Socket, Type};

use super::{quic::Groups, socket_prefix};
use crate::{
    config::Config,
    net::listen::{self, Transport},
    proxy::AssignedSocket,
};
pub use purpose::Purpose;
use purpose::{Want, addresses, unix_purpose, wants};

#[derive(Default)]
pub struct Sockets {
    pub open: HashMap<Purpose, Vec<Arc<Socket>>>,
    /// Those of removed listeners, which stay bound while UDP sessions drain.
    closing: Vec<(Purpose, Weak<Socket>)>,
    quic: Groups,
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
        let groups = self.quic.bound();
        for (address, group) in &groups {
            let sockets = group.members.iter().map(|member| member.socket.clone());
            held.insert(Purpose::Quic(*address), sockets.collect());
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
        // HTTP/3 and a udp listener would take each other's packets.
        let udp_ports: HashSet<_> = held.keys().filter_map(Purpose::udp_port).collect();
        let has_other_use = |purpose: &Purpose| {
            let other = purpose
                .udp_port()
                .map(|(ipv4, port, is_quic)| (ipv4, port, !is_quic));
            !held.contains_key(purpose) && other.is_some_and(|it| udp_ports.contains(&it))
        };
        let taken = wants.iter().filter_map(|want| {
            let has_other_use = has_other_use(&want.purpose);
            let inet = want.purpose.inet();
            let (transport, address) = inet.filter(|inet| has_other_use || !is_ours(inet))?;
            let error = listen::check_free(transport, address).err()?;
            Some(explain(
                want,
                match error.kind() {
                    io::ErrorKind::AddrInUse if has_other_use => io::Error::other(
                        "a UDP port cannot pass between HTTP/3 and a udp listener in one step; \
                     reload with neither, and wait for its clients to drain",
                    ),
                    _ => error,
                },
            ))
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
        let wanted = next
            .open
            .iter()
            .filter_map(|(purpose, sockets)| match purpose {
                Purpose::Quic(address) => Some((*address, &sockets[..])),
                _ => None,
            });
        let relays = held.iter().filter_map(|(purpose, sockets)| match purpose {
            Purpose::QuicRelay(address, key) => Some((*address, *key, sockets.first()?.clone())),
            _ => None,
        });
        next.quic = Groups::new(wanted, groups, relays.collect())
            .map_err(|error| vec![format!("cannot prepare the sockets for HTTP/3: {error}")])?;
        for (address, key, relay) in next.quic.relays() {
            (next.open).insert(Purpose::QuicRelay(address, key), vec![relay]);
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

    /// Assigns the listeners' sockets to the workers, the same way each time.
    pub fn posts(&self, config: &Config, workers: usize) -> Vec<Vec<AssignedSocket>> {
        let mut posts: Vec<Vec<AssignedSocket>> = (0..workers).map(|_| Vec::new()).collect();
        for (frontend, listener) in config.listeners.values().enumerate() {
            for (purpose, address, _) in addresses(listener) {
                let group = self.quic.open.get(&address);
                let group = group.filter(|_| purpose == Purpose::Quic(address));
                for (place, socket) in self.open.get(&purpose).into_iter().flatten().enumerate() {
                    posts[(usize::from(address.port()) + place) % workers].push(AssignedSocket {
                        socket: socket.clone(),
                        address,
                        frontend,
                        sessions: Vec::new(),
                        quic: group.map(|group| (group.clone(), place)),
                    });
                }
            }
        }
        posts
    }

    pub fn descriptors(&self) -> usize {
        let relayed = self.quic.open.values().map(|group| group.members.len());
        self.open.values().map(Vec::len).chain(relayed).sum()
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

fn open(purpose: &Purpose, file: Option<&Path>) -> io::Result<Socket> {
    match purpose {
        Purpose::Listener(transport, address) => listen::open(*transport, *address),
        Purpose::AdminTcp(address) => listen::open(Transport::Tcp, *address),
        Purpose::Quic(address) => listen::open(Transport::Udp, *address),
        Purpose::QuicRelay(..) => Err(io::Error::other("a relay comes with its group")),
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
