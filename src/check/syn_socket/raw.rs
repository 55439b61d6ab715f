//! The raw socket that `syn` probes share: it sends in batches and hands each reply to its probe.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    io::{self, IoSlice},
    net::{IpAddr, SocketAddr},
    os::fd::AsFd,
    rc::Rc,
    time::Duration,
};

use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, addr::SocketAddrArg, sendmmsg};
use socket2::{Domain, Protocol, Socket, Type};
use tokio::{
    io::{Interest, Ready},
    net::UdpSocket,
    sync::{Notify, SetOnce},
};

use super::packet::{self, Reply, Syn};
use crate::{
    check::{
        icmp_error::{self, FailedSends, IcmpError, LateErrors},
        limits::BURST,
        socket::{Origin, grow_buffers},
        verdict::{Step, Verdict},
    },
    clock,
    net::{self, Inbox},
};

/// Source ports. With several, a probe seldom meets what the one before left in a firewall.
const PORTS: usize = 16;
/// How often source addresses are all looked up anew, which forgets the servers that are gone.
const FORGET_ROUTES: Duration = Duration::from_secs(600);

pub struct Raw {
    origin: Origin,
    /// The type serves only to wait for packets.
    socket: UdpSocket,
    /// Bound and never listening: no connection gets these ports, and a SYN+ACK to one draws RST.
    ports: Vec<(u16, Socket)>,
    /// Our address toward each server, which the checksum covers.
    routes: RefCell<HashMap<IpAddr, IpAddr>>,
    routes_expire: Cell<Duration>,
    pending: RefCell<HashMap<SocketAddr, Rc<Handshake>>>,
    outbox: RefCell<Vec<(Rc<Handshake>, Syn)>>,
    has_mail: Notify,
    pub late_errors: LateErrors,
}

/// Probes of one address at one time share this, as two SYNs on one port would spoil each other.
struct Handshake {
    peer: SocketAddr,
    port: u16,
    sequence: u32,
    probes: Cell<u32>,
    verdict: SetOnce<Verdict>,
}

impl Raw {
    pub fn open(origin: Origin) -> Step<Self> {
        let socket = origin.open(Type::RAW, Some(Protocol::TCP))?;
        let ports = (0..PORTS).map(|_| reserve_port(origin));
        let ports = ports.collect::<io::Result<Vec<_>>>()?;
        let numbers: Vec<_> = ports.iter().map(|(port, _)| *port).collect();
        socket.attach_filter(&packet::filter(origin.ipv6, &numbers))?;
        grow_buffers(&socket);
        net::queue_errors(socket.as_fd(), origin.ipv6)?;
        Ok(Self {
            origin,
            socket: UdpSocket::from_std(socket.into())?,
            ports,
            routes: RefCell::default(),
            routes_expire: Cell::default(),
            pending: RefCell::default(),
            outbox: RefCell::default(),
            has_mail: Notify::new(),
            late_errors: LateErrors::default(),
        })
    }

    pub fn attempt(&self, peer: SocketAddr) -> Attempt<'_> {
        let mut pending = self.pending.borrow_mut();
        let handshake = pending.entry(peer).or_insert_with(|| {
            Rc::new(Handshake {
                peer,
                port: self.ports[fastrand::usize(..PORTS)].0,
                sequence: fastrand::u32(..),
                probes: Cell::new(0),
                verdict: SetOnce::new(),
            })
        });
        handshake.probes.update(|probes| probes + 1);
        Attempt {
            raw: self,
            handshake: handshake.clone(),
        }
    }

    fn source_toward(&self, peer: SocketAddr) -> Step<IpAddr> {
        let mut routes = self.routes.borrow_mut();
        if let Some(source) = self.origin.source.or(routes.get(&peer.ip()).copied()) {
            return Ok(source);
        }
        let source = local_address(&self.origin.route(peer)?)?.ip();
        routes.insert(peer.ip(), source);
        Ok(source)
    }

    pub async fn serve(self: Rc<Self>) {
        let mut inbox = Inbox::new();
        loop {
            tokio::select! {
                // Replies are read first, so that they never pile up behind what is sent.
                biased;
                Ok(ready) = self.socket.ready(Interest::READABLE | Interest::ERROR) => {
                    if self.read(ready, &mut inbox) {
                        // A flood of packets must not hold up the other probes.
                        self.flush();
                        tokio::task::yield_now().await;
                    }
                }
                () = self.has_mail.notified() => self.flush(),
            }
        }
    }

    fn flush(&self) {
        let now = clock::now();
        if now > self.routes_expire.get() {
            self.routes.take();
            self.routes_expire.set(now + FORGET_ROUTES);
        }
        for batch in self.outbox.take().chunks(BURST) {
            let each = || batch.iter();
            // A raw socket reads a port as a protocol number.
            let peers = each().map(|(to, _)| SocketAddr::new(to.peer.ip(), 0).as_any());
            let peers: Vec<_> = peers.collect();
            let bodies: Vec<_> = each().map(|(_, syn)| [IoSlice::new(syn)]).collect();
            let mut controls: Vec<_> = each().map(|_| SendAncillaryBuffer::default()).collect();
            let mut messages: Vec<_> = (peers.iter().zip(&bodies).zip(&mut controls))
                .map(|((peer, body), control)| MMsgHdr::new_with_addr(peer, body, control))
                .collect();
            let (mut done, mut failed) = (0, FailedSends::default());
            while let Some((next, _)) = batch.get(done) {
                done += match sendmmsg(&self.socket, &mut messages[done..], SendFlags::empty()) {
                    Ok(count) => count,
                    Err(error) => {
                        let own = || self.origin.send_error(next.peer, error.into());
                        let Some(verdict) = failed.note(self.read_errors(), own) else {
                            continue;
                        };
                        self.conclude(next, verdict);
                        1
                    }
                };
                failed = FailedSends::default();
            }
        }
    }

    /// Reads some replies and errors, and says whether more may be waiting.
    fn read(&self, ready: Ready, inbox: &mut Inbox) -> bool {
        let errors = || {
            self.read_errors()
                .then_some(())
                .ok_or(io::ErrorKind::WouldBlock.into())
        };
        let more_errors = ready.is_error() && self.socket.try_io(Interest::ERROR, errors).is_ok();
        let replies = self
            .socket
            .try_io(Interest::READABLE, || self.receive(inbox));
        replies.is_ok() || more_errors
    }

    fn read_errors(&self) -> bool {
        icmp_error::read(self.socket.as_fd(), |error| self.deliver_error(error))
    }

    /// A raw socket gets the errors of every TCP packet of this host.
    fn deliver_error(&self, error: IcmpError) {
        let (from_port, to_port, sequence) = packet::ports_and_sequence(error.quoted);
        let peer = SocketAddr::new(error.destination, to_port);
        let handshake = self.pending.borrow().get(&peer).cloned();
        match handshake.filter(|sent| (sent.port, sent.sequence) == (from_port, sequence)) {
            Some(handshake) => self.conclude(&handshake, Verdict::fail(error.reason)),
            None if self.ports.iter().any(|(port, _)| *port == from_port) => {
                self.late_errors.add(peer, error.reason)
            }
            None => {}
        }
    }

    /// Reads some replies, and gives `WouldBlock` if that was all of them.
    fn receive(&self, inbox: &mut Inbox) -> io::Result<()> {
        for _ in 0..4 * BURST / Inbox::CAPACITY {
            let count = match inbox.receive(self.socket.as_fd()) {
                // An ICMP error fails one read, and replies may be waiting behind it.
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => continue,
                count => count?,
            };
            let packets = inbox.datagrams();
            let replies = packets.filter_map(|packet| Reply::parse(packet.from.ip(), packet.bytes));
            replies.for_each(|reply| self.deliver(&reply));
            if count < Inbox::CAPACITY {
                return Err(io::ErrorKind::WouldBlock.into());
            }
        }
        Ok(())
    }

    fn deliver(&self, reply: &Reply) {
        let handshake = self.pending.borrow().get(&reply.from).cloned();
        if let Some(handshake) = handshake
            && handshake.port == reply.to_port
            && reply.acknowledges(handshake.sequence)
        {
            let verdict = match reply.accepted {
                true => Verdict::pass("SYN+ACK"),
                false => Verdict::fail("connection refused"),
            };
            self.conclude(&handshake, verdict);
        }
    }

    fn conclude(&self, handshake: &Handshake, verdict: Verdict) {
        if handshake.probes.get() > 0 && handshake.verdict.set(verdict).is_ok() {
            self.pending.borrow_mut().remove(&handshake.peer);
        }
    }
}

fn reserve_port(origin: Origin) -> io::Result<(u16, Socket)> {
    let socket = Socket::new(Domain::for_address(origin.any_port()), Type::STREAM, None)?;
    socket.bind(&origin.any_port().into())?;
    Ok((local_address(&socket)?.port(), socket))
}

fn local_address(socket: &Socket) -> io::Result<SocketAddr> {
    let address = socket.local_addr()?.as_socket();
    address.ok_or(io::ErrorKind::AddrNotAvailable.into())
}

/// One probe's wait for an reply.
pub struct Attempt<'a> {
    raw: &'a Raw,
    handshake: Rc<Handshake>,
}

impl Attempt<'_> {
    pub fn send(&self) -> Step<()> {
        let (raw, to) = (self.raw, &self.handshake);
        let from = SocketAddr::new(raw.source_toward(to.peer)?, to.port);
        let syn = packet::syn(from, to.peer, to.sequence);
        raw.outbox.borrow_mut().push((to.clone(), syn));
        raw.has_mail.notify_one();
        Ok(())
    }

    pub fn resend(&self) -> Step<()> {
        self.doubt_route();
        self.send()
    }

    /// Silence may mean that our address has changed, and with it the right checksum.
    fn doubt_route(&self) {
        let ip = self.handshake.peer.ip();
        self.raw.routes.borrow_mut().remove(&ip);
    }

    pub async fn reply(&self) -> Verdict {
        self.handshake.verdict.wait().await.clone()
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let handshake = &self.handshake;
        handshake.probes.update(|probes| probes - 1);
        if !handshake.verdict.initialized() {
            self.doubt_route();
            if handshake.probes.get() == 0 {
                self.raw.pending.borrow_mut().remove(&handshake.peer);
            }
        }
    }
}
