//! The system calls that no crate offers safely. All `unsafe` code is here.

#![allow(unsafe_code)]

use std::{
    io::{self, IoSlice},
    mem,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6},
    os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd},
    ptr,
    sync::{Arc, OnceLock},
};

use libc::c_int;
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags};
use socket2::{SockAddr, Socket};
use tokio::io::{Interest, ReadBuf, unix::AsyncFd};

/// Datagrams per system call.
const BATCH: usize = 64;
/// A whole batch of datagrams this large still fits one send.
const MOST_JOINED: usize = 1000;
/// Room for the largest datagram; not a power of two, so that the slots do not share cache sets.
const SLOT: usize = 65_536 + 192;

fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(result)
    }
}

fn set_option(fd: BorrowedFd<'_>, level: c_int, option: c_int, value: c_int) -> io::Result<()> {
    let size = size_of::<c_int>() as libc::socklen_t;
    // SAFETY: the pointer and size describe `value`, which outlives the call.
    check(unsafe {
        libc::setsockopt(
            fd.as_raw_fd(),
            level,
            option,
            (&raw const value).cast(),
            size,
        )
    })?;
    Ok(())
}

/// Lets `bind` leave the port to `connect`, which can share one between destinations.
pub fn defer_port(fd: BorrowedFd<'_>) -> io::Result<()> {
    set_option(fd, libc::IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT, 1)
}

/// Has each datagram tell which of this host's addresses it was sent to.
pub(super) fn report_destination(fd: BorrowedFd<'_>, ipv6: bool) -> io::Result<()> {
    if ipv6 {
        set_option(fd, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1)
    } else {
        set_option(fd, libc::IPPROTO_IP, libc::IP_PKTINFO, 1)
    }
}

/// Sets "don't fragment", and leaves it to the caller to find out how large a packet may be.
pub(super) fn forbid_fragments(fd: BorrowedFd<'_>, ipv6: bool) -> io::Result<()> {
    use libc::{IP_MTU_DISCOVER, IPPROTO_IP, IPPROTO_IPV6, IPV6_MTU_DISCOVER};
    if ipv6 {
        set_option(
            fd,
            IPPROTO_IPV6,
            IPV6_MTU_DISCOVER,
            libc::IPV6_PMTUDISC_PROBE,
        )?;
        set_option(fd, IPPROTO_IPV6, libc::IPV6_DONTFRAG, 1)
    } else {
        set_option(fd, IPPROTO_IP, IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE)
    }
}

/// Has a classic BPF program say which socket of an `SO_REUSEPORT` group gets each packet.
pub(super) fn choose_socket_by(
    fd: BorrowedFd<'_>,
    program: &[libc::sock_filter],
) -> io::Result<()> {
    let program = libc::sock_fprog {
        len: program.len() as u16,
        filter: program.as_ptr().cast_mut(),
    };
    let (level, option) = (libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF);
    let (place, size) = ((&raw const program).cast(), size_of_val(&program) as _);
    // SAFETY: the pointer and size describe `program`, and the kernel only copies its steps.
    check(unsafe { libc::setsockopt(fd.as_raw_fd(), level, option, place, size) })?;
    Ok(())
}

/// Has an unconnected socket queue the ICMP errors that its packets draw, for [`receive_error`].
pub fn queue_errors(fd: BorrowedFd<'_>, ipv6: bool) -> io::Result<()> {
    if ipv6 {
        set_option(fd, libc::IPPROTO_IPV6, libc::IPV6_RECVERR, 1)
    } else {
        set_option(fd, libc::IPPROTO_IP, libc::IP_RECVERR, 1)
    }
}

/// An entry of a socket's error queue. ip(7) describes the fields, under `IP_RECVERR`.
pub struct QueuedError {
    pub error: libc::sock_extended_err,
    /// The host that sent the ICMP message.
    pub reporter: Option<IpAddr>,
    /// Where the packet that drew it was going.
    pub destination: Option<IpAddr>,
    /// The start of that packet, after its IP header.
    pub quoted: [u8; 8],
}

/// Takes one entry from the error queue, without blocking.
pub fn receive_error(fd: BorrowedFd<'_>) -> io::Result<QueuedError> {
    /// The one control message, and the address that follows it.
    #[repr(C)]
    struct Control(libc::cmsghdr, libc::sock_extended_err, Address);
    /// A `sockaddr_in` or a `sockaddr_in6`.
    type Address = [u8; size_of::<libc::sockaddr_in6>()];
    let ip = |address: &Address| match c_int::from(u16::from_ne_bytes(*address.first_chunk()?)) {
        libc::AF_INET => Some(IpAddr::from(*address[4..].first_chunk::<4>()?)),
        libc::AF_INET6 => Some(IpAddr::from(*address[8..].first_chunk::<16>()?)),
        _ => None,
    };
    // SAFETY: these hold only integers and raw pointers, for which zero is a value.
    let (mut header, mut control, mut name): (libc::msghdr, Control, Address) =
        unsafe { mem::zeroed() };
    let mut quoted = [0; 8];
    let mut buffer = libc::iovec {
        iov_base: quoted.as_mut_ptr().cast(),
        iov_len: quoted.len(),
    };
    (header.msg_iov, header.msg_iovlen) = (&raw mut buffer, 1);
    (header.msg_name, header.msg_namelen) = (name.as_mut_ptr().cast(), name.len() as _);
    header.msg_control = (&raw mut control).cast();
    header.msg_controllen = size_of::<Control>() as _;
    let flags = libc::MSG_ERRQUEUE | libc::MSG_DONTWAIT;
    // SAFETY: the header points at locals that outlive the call, with the true size of each.
    check(unsafe { libc::recvmsg(fd.as_raw_fd(), &raw mut header, flags) } as c_int)?;
    Ok(QueuedError {
        error: control.1,
        reporter: ip(&control.2),
        destination: ip(&name),
        quoted,
    })
}

/// The kernel's figures for a TCP connection. Those that it does not know are 0.
pub(super) fn tcp_info(fd: BorrowedFd<'_>) -> io::Result<libc::tcp_info> {
    // SAFETY: the struct holds only integers, for which zero is a value.
    let mut info: libc::tcp_info = unsafe { mem::zeroed() };
    let mut size = size_of_val(&info) as libc::socklen_t;
    let (level, option) = (libc::IPPROTO_TCP, libc::TCP_INFO);
    let place = (&raw mut info).cast();
    // SAFETY: the pointer and size describe `info`, which outlives the call.
    check(unsafe { libc::getsockopt(fd.as_raw_fd(), level, option, place, &mut size) })?;
    Ok(info)
}

/// Has each [`receive`] on a TCP socket learn whether more is waiting.
pub(super) fn report_unread(fd: BorrowedFd<'_>) -> io::Result<()> {
    set_option(fd, libc::IPPROTO_TCP, libc::TCP_INQ, 1)
}

/// Reads from a TCP socket, and says whether that is known to have emptied it.
pub(super) fn receive(fd: BorrowedFd<'_>, buffer: &mut ReadBuf<'_>) -> io::Result<bool> {
    /// The one control message: the number of unread bytes, or descriptors from a Unix socket.
    #[repr(C)]
    struct Control(libc::cmsghdr, [c_int; 2]);
    // SAFETY: these hold only integers and raw pointers, for which zero is a value.
    let (mut header, mut control): (libc::msghdr, Control) = unsafe { mem::zeroed() };
    // SAFETY: only the kernel writes there, and it makes no byte uninitialized.
    let room = unsafe { buffer.unfilled_mut() };
    let mut room = libc::iovec {
        iov_base: room.as_mut_ptr().cast(),
        iov_len: room.len(),
    };
    (header.msg_iov, header.msg_iovlen) = (&raw mut room, 1);
    header.msg_control = (&raw mut control).cast();
    header.msg_controllen = size_of::<Control>() as _;
    // SAFETY: the header points at `buffer` and at locals, with the true size of each.
    let count = check(unsafe { libc::recvmsg(fd.as_raw_fd(), &raw mut header, 0) } as c_int)?;
    // SAFETY: the kernel has written that many bytes.
    unsafe { buffer.assume_init(count as usize) };
    buffer.advance(count as usize);
    let Control(message, values) = control;
    if (message.cmsg_level, message.cmsg_type) == (libc::SOL_SOCKET, libc::SCM_RIGHTS) {
        let length: usize = message.cmsg_len as _;
        let count = length.saturating_sub(size_of::<libc::cmsghdr>()) / size_of::<c_int>();
        for fd in values.into_iter().take(count) {
            // SAFETY: the call above has just opened it, so nothing else owns it.
            drop(unsafe { OwnedFd::from_raw_fd(fd) });
        }
    }
    Ok(message.cmsg_type == libc::TCP_CM_INQ && values[0] == 0)
}

/// A second descriptor for a socket of which a crate shows only the number.
pub fn duplicate(fd: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the call takes no pointer, and fails on a number that is not open.
    let copy = check(unsafe { libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 3) })?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(copy) })
}

/// Sends on a socket that is known only by its number. With `more`, the bytes wait for what follows.
pub(super) fn send(fd: RawFd, bytes: &[u8], more: bool) -> io::Result<usize> {
    let flags = SendFlags::NOSIGNAL
        | if more {
            SendFlags::MORE
        } else {
            SendFlags::empty()
        };
    // SAFETY: `Batched` takes its bytes out of the batch before it closes its socket.
    let socket = unsafe { BorrowedFd::borrow_raw(fd) };
    Ok(rustix::net::send(socket, bytes, flags)?)
}

/// Passes descriptors that are known only by their numbers over a Unix socket, on one byte.
pub(super) fn send_descriptors(channel: BorrowedFd<'_>, fds: &[RawFd]) -> io::Result<()> {
    // SAFETY: their owners keep them open during the call, which only reads the numbers.
    let fds = Vec::from_iter(fds.iter().map(|&fd| unsafe { BorrowedFd::borrow_raw(fd) }));
    let rights = SendAncillaryMessage::ScmRights(&fds);
    let mut space = vec![mem::MaybeUninit::uninit(); rights.size()];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !control.push(rights) {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    let byte = [IoSlice::new(&[0])];
    rustix::net::sendmsg(channel, &byte, &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

/// Has the runtime watch a socket for `interest` alone. tokio's own types also watch for room to
/// write, which would wake a worker after every datagram that it sends.
pub fn watch(socket: Arc<Socket>, interest: Interest) -> io::Result<AsyncFd<Arc<Socket>>> {
    // SAFETY: a `Socket` owns its descriptor and never changes it, and the `Arc` keeps it open.
    Ok(unsafe { AsyncFd::register_with_interest(socket, interest) }?)
}

/// One control message that names a local address, laid out as the kernel has it.
#[derive(Clone, Copy)]
#[repr(C)]
struct PacketInfo {
    header: libc::cmsghdr,
    /// An `in_pktinfo` (index, local address, destination) or an `in6_pktinfo` (address, index).
    data: [u8; 24],
}

impl PacketInfo {
    fn from(ip: IpAddr) -> Self {
        // SAFETY: it holds only integers, for which zero is a value.
        let mut info: Self = unsafe { mem::zeroed() };
        let (level, kind, size) = match ip {
            IpAddr::V4(ip) => {
                info.data[4..8].copy_from_slice(&ip.octets());
                (
                    libc::IPPROTO_IP,
                    libc::IP_PKTINFO,
                    size_of::<libc::in_pktinfo>(),
                )
            }
            IpAddr::V6(ip) => {
                info.data[..16].copy_from_slice(&ip.octets());
                (
                    libc::IPPROTO_IPV6,
                    libc::IPV6_PKTINFO,
                    size_of::<libc::in6_pktinfo>(),
                )
            }
        };
        (info.header.cmsg_level, info.header.cmsg_type) = (level, kind);
        info.header.cmsg_len = (size_of::<libc::cmsghdr>() + size) as _;
        info
    }

    fn ip(&self) -> Option<IpAddr> {
        match (self.header.cmsg_level, self.header.cmsg_type) {
            (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                Some((*self.data[4..].first_chunk::<4>()?).into())
            }
            (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                // No reply can come from a multicast address.
                Some(IpAddr::from(*self.data.first_chunk::<16>()?)).filter(|ip| !ip.is_multicast())
            }
            _ => None,
        }
    }
}

pub struct Datagram<'a> {
    pub bytes: &'a [u8],
    pub from: SocketAddr,
    /// The local address that it was sent to, where the socket reports that.
    pub to: Option<IpAddr>,
}

/// Room for one batch of received datagrams. Pages that no datagram reaches stay untouched.
pub struct Inbox {
    bytes: Vec<u8>,
    headers: [libc::mmsghdr; BATCH],
    buffers: [libc::iovec; BATCH],
    /// Large enough for either family.
    names: [libc::sockaddr_in6; BATCH],
    infos: [PacketInfo; BATCH],
    count: usize,
}

impl Inbox {
    pub const CAPACITY: usize = BATCH;

    pub fn new() -> Box<Self> {
        // SAFETY: these hold only integers and raw pointers, for which zero is a value.
        let (headers, buffers, names, infos) = unsafe { mem::zeroed() };
        Box::new(Self {
            bytes: vec![0; BATCH * SLOT],
            headers,
            buffers,
            names,
            infos,
            count: 0,
        })
    }

    /// Takes what is waiting, without blocking, and says how many datagrams that is.
    pub fn receive(&mut self, fd: BorrowedFd<'_>) -> io::Result<usize> {
        self.count = 0;
        let slots = self.bytes.chunks_exact_mut(SLOT).zip(&mut self.buffers);
        let envelopes = self.names.iter_mut().zip(&mut self.infos);
        for ((header, (slot, buffer)), (name, info)) in
            self.headers.iter_mut().zip(slots).zip(envelopes)
        {
            *buffer = libc::iovec {
                iov_base: slot.as_mut_ptr().cast(),
                iov_len: SLOT,
            };
            let header = &mut header.msg_hdr;
            (header.msg_iov, header.msg_iovlen) = (buffer, 1);
            header.msg_name = ptr::from_mut(name).cast();
            header.msg_namelen = size_of::<libc::sockaddr_in6>() as _;
            header.msg_control = ptr::from_mut(info).cast();
            header.msg_controllen = size_of::<PacketInfo>() as _;
        }
        let (fd, headers) = (fd.as_raw_fd(), self.headers.as_mut_ptr());
        // SAFETY: each header points into `self`, with the true size of what it points at.
        let count = unsafe {
            libc::recvmmsg(
                fd,
                headers,
                BATCH as _,
                libc::MSG_DONTWAIT as _,
                ptr::null_mut(),
            )
        };
        self.count = check(count)? as usize;
        Ok(self.count)
    }

    pub fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        (0..self.count).map(|index| {
            let (header, name) = (&self.headers[index], &self.names[index]);
            let port = u16::from_be(name.sin6_port);
            let from = if c_int::from(name.sin6_family) == libc::AF_INET {
                // An IPv4 address lies where IPv6 has its flow label.
                SocketAddr::from((Ipv4Addr::from(name.sin6_flowinfo.to_ne_bytes()), port))
            } else {
                let ip = Ipv6Addr::from(name.sin6_addr.s6_addr);
                SocketAddrV6::new(ip, port, 0, name.sin6_scope_id).into()
            };
            Datagram {
                bytes: &self.bytes[index * SLOT..][..(header.msg_len as usize).min(SLOT)],
                from,
                to: self.infos[index]
                    .ip()
                    .filter(|_| header.msg_hdr.msg_controllen > 0),
            }
        })
    }
}

/// Where replies go, and which local address they come from.
pub struct Return {
    pub to: SocketAddr,
    pub from: Option<IpAddr>,
}

/// The control messages of one send: its source address, and the size to cut it into.
#[derive(Clone, Copy)]
#[repr(C)]
struct SendControl {
    segment_header: libc::cmsghdr,
    segment_size: [u16; 4],
    source: PacketInfo,
}

/// Sends up to a batch of datagrams without blocking, to `route` or else to the connected peer,
/// and says how many went. Neighbours of one size cross the network stack together, and the
/// kernel or the card cuts them apart.
pub fn send_datagrams(
    fd: BorrowedFd<'_>,
    datagrams: &[&[u8]],
    route: Option<&Return>,
) -> io::Result<usize> {
    match send_runs(fd, datagrams, route, can_segment(fd)) {
        // Not every route can: its MTU may be too small, or it may not do checksums.
        Err(error)
            if matches!(
                error.raw_os_error(),
                Some(libc::EINVAL | libc::EIO | libc::EMSGSIZE)
            ) =>
        {
            send_runs(fd, datagrams, route, false)
        }
        result => result,
    }
}

fn send_runs(
    fd: BorrowedFd<'_>,
    datagrams: &[&[u8]],
    route: Option<&Return>,
    join: bool,
) -> io::Result<usize> {
    let name = route.map(|route| SockAddr::from(route.to));
    let buffers: Vec<_> = datagrams
        .iter()
        .take(BATCH)
        .map(|bytes| IoSlice::new(bytes))
        .collect();
    let joins = |a: &IoSlice<'_>, b: &IoSlice<'_>| {
        join && a.len() == b.len() && (1..=MOST_JOINED).contains(&a.len())
    };
    let messages = buffers.chunk_by(joins).map(|run| Message {
        buffers: run,
        segment_size: (run.len() > 1).then_some(run[0].len() as u16),
        to: name.as_ref(),
        from: route.and_then(|route| route.from),
    });
    let sent = send_messages(fd, messages)?;
    Ok(buffers.chunk_by(joins).take(sent).map(<[_]>::len).sum())
}

/// A kernel that does not know [`Message::segment_size`] would ignore it, and send one datagram.
pub fn can_segment(fd: BorrowedFd<'_>) -> bool {
    static CAN: OnceLock<bool> = OnceLock::new();
    *CAN.get_or_init(|| set_option(fd, libc::SOL_UDP, libc::UDP_SEGMENT, 0).is_ok())
}

pub struct Message<'a> {
    pub buffers: &'a [IoSlice<'a>],
    /// Has the bytes cut into datagrams of this size. The last may be shorter.
    pub segment_size: Option<u16>,
    /// Not on a connected socket.
    pub to: Option<&'a SockAddr>,
    pub from: Option<IpAddr>,
}

/// Sends without blocking, and says how many messages went. An error is that of the first.
pub fn send_messages<'a>(
    fd: BorrowedFd<'_>,
    messages: impl Iterator<Item = Message<'a>>,
) -> io::Result<usize> {
    // SAFETY: these hold only integers and raw pointers, for which zero is a value.
    let (header, mut control): (libc::mmsghdr, SendControl) = unsafe { mem::zeroed() };
    control.segment_header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<u16>()) as _;
    (
        control.segment_header.cmsg_level,
        control.segment_header.cmsg_type,
    ) = (libc::SOL_UDP, libc::UDP_SEGMENT);

    let mut messages: Vec<_> = messages.map(|message| (message, control)).collect();
    let headers = messages.iter_mut().map(|(message, control)| {
        let (mut entry, buffers) = (header, message.buffers);
        let header = &mut entry.msg_hdr;
        // An `IoSlice` is an `iovec`.
        (header.msg_iov, header.msg_iovlen) =
            (buffers.as_ptr().cast_mut().cast(), buffers.len() as _);
        if let Some(name) = message.to {
            (header.msg_name, header.msg_namelen) = (name.as_ptr().cast_mut().cast(), name.len());
        }
        let middle = mem::offset_of!(SendControl, source);
        let (mut start, mut end) = (middle, middle);
        if let Some(size) = message.segment_size {
            (control.segment_size[0], start) = (size, 0);
        }
        if let Some(ip) = message.from {
            control.source = PacketInfo::from(ip);
            end = end.saturating_add(control.source.header.cmsg_len as _);
        }
        header.msg_control = ptr::from_mut(control).wrapping_byte_add(start).cast();
        header.msg_controllen = (end - start) as _;
        entry
    });
    let mut headers: Vec<_> = headers.collect();
    let (fd, count) = (fd.as_raw_fd(), headers.len() as _);
    // SAFETY: each header points into `messages` or at what they borrow, which the kernel only reads.
    let sent = unsafe { libc::sendmmsg(fd, headers.as_mut_ptr(), count, libc::MSG_DONTWAIT as _) };
    Ok(check(sent)? as usize)
}
