//! Brings each QUIC packet to the worker and the process that has its connection.
//!
//! An address has one UDP socket for each worker. Every connection ID that we choose starts with
//! the [`Key`] of its endpoint, so the kernel can pick that socket even after the client has
//! moved. A packet that still reaches another endpoint, above all one for the process before an
//! upgrade, is passed on through a socket pair: the endpoint's relay.
//!
//! Two releases meet in an upgrade, so later ones must keep the key and the relayed envelope.

use std::{
    collections::HashMap,
    io::{self, IoSlice},
    mem::MaybeUninit,
    net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6},
    os::fd::AsFd,
    sync::{Arc, Mutex},
};

use bytes::{Buf, BufMut};
use socket2::{Domain, Socket, Type};

use super::sys::{self, Datagram};
use crate::meter::lock;

/// The length of our connection IDs.
pub const ID_LENGTH: usize = 16;
/// The kernel lowers it to its own maximum.
const RELAY_BUFFER: usize = 4 << 20;
const ENVELOPE_VERSION: u8 = 1;
const LONG_HEADER: u8 = 0x80;

/// Names an endpoint: its socket's place among those of its address, in two bytes, and four
/// random bytes that set it apart from those of other processes.
pub type Key = [u8; 6];

/// The key in a packet's destination connection ID, if that can be one of ours.
pub fn key_of(packet: &[u8]) -> Option<Key> {
    match packet {
        [first, id @ ..] if first & LONG_HEADER == 0 => id.first_chunk().copied(),
        [_, _, _, _, _, length, id @ ..] if usize::from(*length) == ID_LENGTH => {
            id.first_chunk().copied()
        }
        _ => None,
    }
}

/// The sockets of one address. They close together, as the kernel renumbers the rest when one
/// closes.
pub struct Group {
    pub members: Vec<Member>,
    /// The sending ends of this group's relays, and of those of the groups that it succeeds.
    relays: Mutex<HashMap<Key, Arc<Socket>>>,
}

pub struct Member {
    pub socket: Arc<Socket>,
    pub key: Key,
    /// The receiving end of its relay.
    pub relayed: Arc<Socket>,
}

impl Group {
    /// `sockets` are in the order in which they were bound.
    pub fn new(
        sockets: &[Arc<Socket>],
        is_ipv6: bool,
        mut relays: HashMap<Key, Arc<Socket>>,
    ) -> io::Result<Self> {
        relays.retain(|_, relay| !matches!(relay.peek(&mut [MaybeUninit::uninit()]), Ok(0)));
        let mut members = Vec::new();
        for (place, socket) in (0u16..).zip(sockets) {
            sys::forbid_fragments(socket.as_fd(), is_ipv6)?;
            let (relay, relayed) = Socket::pair(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)?;
            relay.set_send_buffer_size(RELAY_BUFFER)?;
            let ([a, b], [c, d, e, f]) = (place.to_be_bytes(), fastrand::u32(..).to_be_bytes());
            let (socket, key, relayed) = (socket.clone(), [a, b, c, d, e, f], Arc::new(relayed));
            relays.insert(key, Arc::new(relay));
            members.push(Member {
                socket,
                key,
                relayed,
            });
        }
        if let Some(Err(error)) = sockets.first().map(|socket| steer(socket)) {
            tracing::debug!(%error, "QUIC packets of clients that move will be relayed");
        }
        let relays = Mutex::new(relays);
        Ok(Self { members, relays })
    }

    pub fn relays(&self) -> HashMap<Key, Arc<Socket>> {
        lock(&self.relays).clone()
    }

    /// Leaves the relays to a successor. If that lets go of them too, their receiving ends see it.
    pub fn release_relays(&self) {
        lock(&self.relays).clear();
    }

    /// Says whether there is such an endpoint. If its relay is full, the packet is lost.
    pub fn relay(&self, key: Key, datagram: &Datagram<'_>) -> bool {
        let Some(relay) = lock(&self.relays).get(&key).cloned() else {
            return false;
        };
        let envelope = envelope(datagram);
        let parts = [IoSlice::new(&envelope), IoSlice::new(datagram.bytes)];
        let _ = relay.send_vectored_with_flags(&parts, libc::MSG_NOSIGNAL);
        true
    }
}

/// Has the kernel pick the socket that a short header's key names. For a long header, which may
/// hold an ID that the client chose, it hashes the addresses as usual.
fn steer(socket: &Socket) -> io::Result<()> {
    use libc::{BPF_A, BPF_ABS, BPF_B, BPF_H, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET};
    let step = |code: u32, skip_if_true, k| libc::sock_filter {
        code: code as u16,
        jt: skip_if_true,
        jf: 0,
        k,
    };
    let program = [
        step(BPF_LD | BPF_B | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JSET | BPF_K, 2, LONG_HEADER.into()),
        step(BPF_LD | BPF_H | BPF_ABS, 0, 1),
        step(BPF_RET | BPF_A, 0, 0),
        step(BPF_RET | BPF_K, 0, u32::MAX),
    ];
    sys::choose_socket_by(socket.as_fd(), &program)
}

/// What precedes a relayed packet: a version; the client's address, port and zone; and the
/// address that it called, or zeros. IPv4 addresses are mapped to IPv6.
fn envelope(datagram: &Datagram<'_>) -> Vec<u8> {
    let bits = |ip| match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().to_bits(),
        IpAddr::V6(ip) => ip.to_bits(),
    };
    let mut bytes = Vec::with_capacity(39);
    bytes.put_u8(ENVELOPE_VERSION);
    bytes.put_u128(bits(datagram.from.ip()));
    bytes.put_u16(datagram.from.port());
    bytes.put_u32(match datagram.from {
        SocketAddr::V4(_) => 0,
        SocketAddr::V6(from) => from.scope_id(),
    });
    bytes.put_u128(datagram.to.map_or(0, bits));
    bytes
}

/// The packet in a message from a relay.
pub fn unwrap(message: &[u8]) -> Option<Datagram<'_>> {
    let mut bytes = message.strip_prefix(&[ENVELOPE_VERSION])?;
    let ip = Ipv6Addr::from_bits(bytes.try_get_u128().ok()?);
    let (port, zone) = (bytes.try_get_u16().ok()?, bytes.try_get_u32().ok()?);
    let to = Ipv6Addr::from_bits(bytes.try_get_u128().ok()?);
    Some(Datagram {
        bytes,
        from: match ip.to_ipv4_mapped() {
            Some(ip) => (ip, port).into(),
            None => SocketAddrV6::new(ip, port, 0, zone).into(),
        },
        to: (!to.is_unspecified()).then(|| to.to_canonical()),
    })
}

#[cfg(test)]
mod tests;
