//! The ICMP sockets that pings share.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    io,
    net::{IpAddr, SocketAddr},
    os::fd::AsFd,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use socket2::{Socket, Type};
use surge_ping::{Client, Config, ICMP, IcmpPacket, SurgeError};
use tokio::{
    io::{Interest, unix::AsyncFd},
    sync::oneshot,
    task::{JoinHandle, spawn_local, yield_now},
};

use super::{
    icmp_error::{self, FailedSends, LateErrors},
    socket::{Origin, grow_buffers, may_ping},
    verdict::{Step, Verdict},
};
use crate::net;

/// The probe's own deadline ends the wait, so the library's must never come first.
const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);

/// Opened at first use. `None` stands for one that this process may not open.
#[derive(Default)]
pub struct Sockets(RefCell<HashMap<Origin, Option<Served>>>);

/// A socket and the task that reads its errors.
struct Served(Rc<IcmpSocket>, JoinHandle<()>);

impl Drop for Served {
    fn drop(&mut self) {
        self.1.abort();
    }
}

impl Sockets {
    pub fn retain(&self, used: impl Fn(Option<IpAddr>) -> bool) {
        let mut open = self.0.borrow_mut();
        open.retain(|origin, served| served.is_some() && used(origin.source));
    }

    pub fn get(&self, origin: Origin) -> Step<Option<Rc<IcmpSocket>>> {
        if let Some(served) = self.0.borrow().get(&origin) {
            return Ok(served.as_ref().map(|served| served.0.clone()));
        }
        self.0.borrow_mut().retain(|known, _| !known.is_stale());
        let socket = IcmpSocket::open(origin)?.map(Rc::new);
        let serve = |socket: Rc<IcmpSocket>| Served(socket.clone(), spawn_local(socket.serve()));
        self.0
            .borrow_mut()
            .insert(origin, socket.clone().map(serve));
        Ok(socket)
    }
}

/// An echo request's destination and sequence number.
type Echo = (IpAddr, u16);

pub struct IcmpSocket {
    origin: Origin,
    client: Client,
    /// The client's socket again, for its error queue, which the library does not read.
    errors: AsyncFd<Arc<Socket>>,
    sequence: Cell<u16>,
    pending: RefCell<HashMap<Echo, oneshot::Sender<String>>>,
    /// By address, with port 0.
    pub late_errors: LateErrors,
}

/// Takes an echo request off the list, however its probe ends.
struct Pending<'a>(&'a IcmpSocket, Echo);

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        self.0.pending.borrow_mut().remove(&self.1);
    }
}

impl IcmpSocket {
    fn open(origin: Origin) -> Step<Option<Self>> {
        let family = if origin.ipv6 { ICMP::V6 } else { ICMP::V4 };
        let mut config = Config::builder().kind(family);
        if origin.source.is_some() {
            config = config.bind(origin.any_port());
        }
        let client = match Client::new(&config.build()) {
            Ok(client) => client,
            // The library tries two kinds of socket and tells only why the first failed.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                return match may_ping() {
                    true => {
                        // A host without IPv6 has no sockets of that family at all.
                        origin.open(Type::DGRAM, None)?;
                        Err(Verdict::Local("cannot open an ICMP socket".into()))
                    }
                    false => Ok(None),
                };
            }
            Err(error) => return Err(origin.setup_error(error)),
        };
        let socket = Socket::from(net::duplicate(client.get_socket().get_native_sock())?);
        origin.bind_interface(&socket)?;
        grow_buffers(&socket);
        net::queue_errors(socket.as_fd(), origin.ipv6)?;
        Ok(Some(Self {
            origin,
            client,
            errors: net::watch(Arc::new(socket), Interest::ERROR)?,
            sequence: Cell::new(fastrand::u16(..)),
            pending: RefCell::default(),
            late_errors: LateErrors::default(),
        }))
    }

    async fn serve(self: Rc<Self>) {
        while let Ok(mut ready) = self.errors.ready(Interest::ERROR).await {
            match self.read_errors() {
                true => yield_now().await,
                false => ready.clear_ready(),
            }
        }
    }

    fn read_errors(&self) -> bool {
        icmp_error::read(self.errors.as_fd(), |error| {
            let [.., high, low] = error.quoted;
            let echo = (error.destination, u16::from_be_bytes([high, low]));
            match self.pending.borrow_mut().remove(&echo) {
                Some(waiting) => drop(waiting.send(error.reason)),
                None => self
                    .late_errors
                    .add(SocketAddr::new(error.destination, 0), error.reason),
            }
        })
    }

    /// Waits for the host's reply, or for the ICMP error that the request draws.
    pub async fn echo(&self, ip: IpAddr) -> Step<()> {
        let mut pinger = self.client.pinger(ip, fastrand::u16(..).into()).await;
        pinger.timeout(FOR_EVER);
        let mut failed = FailedSends::default();
        loop {
            self.sequence.update(|last| last.wrapping_add(1));
            let (sequence, (sender, drawn)) = (self.sequence.get(), oneshot::channel());
            self.pending.borrow_mut().insert((ip, sequence), sender);
            let _pending = Pending(self, (ip, sequence));
            let outcome = tokio::select! {
                biased;
                outcome = pinger.ping(sequence.into(), b"HEALTH CHECK") => outcome,
                Ok(reason) = drawn => return Err(Verdict::fail(reason)),
            };
            // A raw socket gets an ICMP error as a packet too.
            let (kind, code, from) = match outcome {
                Ok((IcmpPacket::V4(it), _)) => (
                    it.get_icmp_type().0,
                    it.get_icmp_code().0,
                    it.get_source().into(),
                ),
                Ok((IcmpPacket::V6(it), _)) => (
                    it.get_icmpv6_type().0,
                    it.get_icmpv6_code().0,
                    it.get_source().into(),
                ),
                Err(SurgeError::IOError(error)) => {
                    let own = || self.origin.send_error(SocketAddr::new(ip, 9), error);
                    match failed.note(self.read_errors(), own) {
                        Some(verdict) => return Err(verdict),
                        None => continue,
                    }
                }
                Err(other) => return Err(Verdict::Local(other.to_string().into())),
            };
            if kind == if self.origin.ipv6 { 129 } else { 0 } {
                return Ok(());
            }
            // A redirect only names a better router, but it took the place of the reply.
            if let Some(reason) = icmp_error::describe(kind, code, from) {
                return Err(Verdict::fail(reason));
            }
        }
    }
}
